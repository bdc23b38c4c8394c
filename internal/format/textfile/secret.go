package textfile

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
)

// MaxSecretFile is the most bytes that [ReadSecret] reads.
const MaxSecretFile = 64 << 10

// ReadSecret returns the one line of text in a file, less the space around it.
// Errors name the file and never quote its content.
func ReadSecret(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, MaxSecretFile+1))
	if err != nil {
		return "", err
	}
	if len(data) > MaxSecretFile {
		return "", fmt.Errorf("%s is larger than %d KiB: want one line with the secret", path, MaxSecretFile>>10)
	}
	text, err := Decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	secret := strings.TrimFunc(text, IsBlank)
	switch {
	case secret == "":
		return "", fmt.Errorf("%s is empty: want one line with the secret", path)
	case strings.Contains(secret, "\n"):
		return "", fmt.Errorf("%s has several lines: want one, with only the secret", path)
	}
	return secret, nil
}

// IsBlank reports whether r is a space, an invisible mark that came along in a
// paste, or the Ctrl-Z with which DOS tools end a file.
func IsBlank(r rune) bool {
	return unicode.IsSpace(r) || r == '\x1a' || (r > unicode.MaxASCII && unicode.Is(unicode.Cf, r))
}
