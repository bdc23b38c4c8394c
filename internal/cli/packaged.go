package cli

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

// Where the Debian package and the systemd unit keep a node's settings and data.
const (
	packagedSettings = "/etc/ipf/ipf-node.env"
	packagedDataDir  = "/var/lib/ipf"
)

const maxSettingsFile = 1 << 20

// packagedToken returns the admin token of the node that a settings file describes.
func packagedToken(settings string) (token, origin string, err error) {
	vars, err := readVariables(settings)
	if err != nil {
		return "", "", fmt.Errorf("the local node's settings: %w", err)
	}
	if token := vars["IPF_ADMIN_TOKEN"]; token != "" {
		return token, settings, nil
	}
	made := filepath.Join(cmp.Or(vars["IPF_DATA_DIR"], packagedDataDir), "admin.token")
	return readToken("the local node's token", cmp.Or(vars["IPF_ADMIN_TOKEN_FILE"], made))
}

// readVariables reads the lines NAME=VALUE of systemd's EnvironmentFile. The last of a name wins.
func readVariables(path string) (map[string]string, error) {
	data, err := readInput(path, nil, maxSettingsFile)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	vars := map[string]string{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(line, "=") // a comment's "name" starts with its mark
		if value = strings.TrimSpace(value); len(value) > 1 && value[0] == value[len(value)-1] && strings.ContainsAny(value[:1], `"'`) {
			value = value[1 : len(value)-1]
		}
		vars[strings.TrimSpace(name)] = value
	}
	return vars, nil
}
