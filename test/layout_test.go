package test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// layers returns the row that each package has in the contributors' map.
func layers(t *testing.T) map[string]int {
	_, table, _ := strings.Cut(string(readFile(t, "../CONTRIBUTING.md")), "| Packages | Job |")
	table, _, _ = strings.Cut(table, "\n\n")
	rows := map[string]int{}
	for row, line := range strings.Split(table, "\n")[2:] {
		for _, name := range regexp.MustCompile("`(.*?)`").FindAllStringSubmatch(strings.Split(line, "|")[1], -1) {
			rows[name[1]] = row
		}
	}
	return rows
}

func TestImportsPointDown(t *testing.T) {
	t.Parallel()
	rows, documented, internal := layers(t), map[string]bool{}, os.DirFS("../internal")
	raftUsers := []string{"cluster/consensus", "cluster/logstore", "cluster/wal"}
	noError(t, fs.WalkDir(internal, ".", func(file string, _ fs.DirEntry, err error) error {
		pkg := path.Dir(file)
		isHelper := strings.HasSuffix(pkg, "test") || pkg == "util/testutil"
		if err != nil || isHelper || path.Ext(file) != ".go" || strings.HasSuffix(file, "_test.go") {
			return err
		}
		parsed, err := parser.ParseFile(token.NewFileSet(), path.Join("../internal", file), nil, parser.ImportsOnly|parser.ParseComments)
		if err != nil {
			return err
		}
		documented[pkg] = documented[pkg] || parsed.Doc != nil
		for _, spec := range parsed.Imports {
			imported, _ := strconv.Unquote(spec.Path.Value)
			if name, ours := strings.CutPrefix(imported, "github.com/ipf-cluster/ipf/internal/"); ours && rows[name] <= rows[pkg] {
				t.Errorf("%s imports %s, which is not below it in CONTRIBUTING.md's map", file, name)
			}
			if imported == "github.com/hashicorp/raft" && !slices.Contains(raftUsers, pkg) {
				t.Errorf("%s imports Raft, which is for %v alone", file, raftUsers)
			}
		}
		return nil
	}))
	for pkg, hasComment := range documented {
		if _, mapped := rows[pkg]; !mapped || !hasComment {
			t.Errorf("%s needs a package comment (has one: %t) and a place in the map (has one: %t)", pkg, hasComment, mapped)
		}
		delete(rows, pkg)
	}
	for pkg := range rows {
		t.Errorf("the map names %s, which does not exist", pkg)
	}
}
