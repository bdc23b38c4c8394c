package cli

import (
	"os"
	"path/filepath"
	"testing"
)

func TestPackagedToken(t *testing.T) {
	dir := t.TempDir()
	write := func(name, text string) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	write("admin.token", "made\n")
	for text, want := range map[string]string{
		"#IPF_ADMIN_TOKEN=no\nIPF_ADMIN_TOKEN=a=b":                      "a=b",
		"\ufeffIPF_ADMIN_TOKEN = \"quoted\" \r\n":                       "quoted",
		"IPF_ADMIN_TOKEN=first\n  IPF_ADMIN_TOKEN='last'\n":             "last",
		"IPF_ADMIN_TOKEN=\nIPF_DATA_DIR=" + dir:                         "made",
		"IPF_ADMIN_TOKEN_FILE=" + write("secret", "from-a-file") + "\n": "from-a-file",
	} {
		if got, _, err := packagedToken(write("ipf-node.env", text)); got != want || err != nil {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
}
