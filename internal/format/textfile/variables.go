package textfile

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
)

const maxVariablesFile = 1 << 20

var variableName = regexp.MustCompile(`^[A-Za-z_]\w*$`)

// ReadVariables reads the lines NAME=VALUE of a file such as systemd's EnvironmentFile.
// A value may be in quotes, and the last of a name wins. It skips blank lines and
// comments, and also lines of any other form: badLine is the first of those, or 0.
// Errors never quote the file's content.
func ReadVariables(path string) (vars map[string]string, badLine int, err error) {
	text, whole, err := readSmall(path, maxVariablesFile)
	if err != nil {
		return nil, 0, err
	}
	if !whole {
		return nil, 0, fmt.Errorf("%s is larger than %d MiB", path, maxVariablesFile>>20)
	}
	vars = map[string]string{}
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimFunc(line, IsBlank); line == "" || line[0] == '#' || line[0] == ';' {
			continue
		}
		name, value, ok := strings.Cut(line, "=")
		if name = strings.TrimFunc(name, IsBlank); !ok || !variableName.MatchString(name) {
			badLine = cmp.Or(badLine, i+1)
			continue
		}
		if value = strings.TrimFunc(value, IsBlank); len(value) > 1 && value[0] == value[len(value)-1] && strings.ContainsAny(value[:1], `"'`) {
			value = value[1 : len(value)-1]
		}
		vars[name] = value
	}
	return vars, badLine, nil
}
