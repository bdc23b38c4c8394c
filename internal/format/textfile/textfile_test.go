package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDecode(t *testing.T) {
	for name, data := range map[string]string{
		"UTF-8":           "é €\nb\n",
		"UTF-8 marked":    "\xef\xbb\xbfé €\nb\n",
		"joined files":    "\xef\xbb\xbfé €\n\xef\xbb\xbfb\n",
		"CRLF":            "é €\r\nb\r\n",
		"CR":              "é €\rb\r",
		"Windows-1252":    "\xe9 \x80\nb\n",
		"partly 1252":     "é \x80\nb\n",
		"UTF-16LE":        "\xe9\x00 \x00\xac\x20\n\x00b\x00\n\x00",
		"UTF-16BE":        "\x00\xe9\x00 \x20\xac\x00\n\x00b\x00\n",
		"UTF-16LE marked": "\xff\xfe\xe9\x00 \x00\xac\x20\r\x00\n\x00b\x00\n\x00",
		"UTF-16BE marked": "\xfe\xff\x00\xe9\x00 \x20\xac\x00\n\x00b\x00\n",
		"UTF-32LE marked": "\xff\xfe\x00\x00\xe9\x00\x00\x00 \x00\x00\x00\xac\x20\x00\x00\n\x00\x00\x00b\x00\x00\x00\n\x00\x00\x00",
		"UTF-32BE marked": "\x00\x00\xfe\xff\x00\x00\x00\xe9\x00\x00\x00 \x00\x00\x20\xac\x00\x00\x00\n\x00\x00\x00b\x00\x00\x00\n",
	} {
		if got, err := Decode([]byte(data)); got != "é €\nb\n" || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestReadSecret(t *testing.T) {
	for _, tt := range []struct{ name, data, fault string }{
		{"bare", "hunter2", ""},
		{"padded", "\n \thunter2\u00a0\u200b\r\n\r\n\x1a", ""},
		{"PowerShell", "\xff\xfeh\x00u\x00n\x00t\x00e\x00r\x002\x00\r\x00\n\x00", ""},
		{"empty", "", "is empty"},
		{"blank", "\xef\xbb\xbf \n", "is empty"},
		{"two lines", "hunter2\rhunter3", "several lines"},
		{"large", strings.Repeat("hunter2", MaxSecretFile), "larger than 64 KiB"},
		{"binary", "hunter2\x00\x00\x00", "NUL"},
		{"cut short", "\xff\xfeh\x00u", "ends within a character"},
	} {
		path := filepath.Join(t.TempDir(), "secret")
		if err := os.WriteFile(path, []byte(tt.data), 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := ReadSecret(path)
		switch {
		case tt.fault == "":
			if got != "hunter2" || err != nil {
				t.Errorf("%s: got %q, %v", tt.name, got, err)
			}
		case err == nil || !strings.Contains(err.Error(), tt.fault) || !strings.Contains(err.Error(), path):
			t.Errorf("%s: got %v, want the path and %q", tt.name, err, tt.fault)
		case strings.Contains(err.Error(), "hunter"):
			t.Errorf("%s: %q gives the secret away", tt.name, err)
		}
	}
	if _, err := ReadSecret(filepath.Join(t.TempDir(), "absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: got %v", err)
	}
}
