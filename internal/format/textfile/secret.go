package textfile

import (
	"errors"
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
	text, whole, err := readSmall(path, MaxSecretFile)
	if err != nil {
		return "", err
	}
	if !whole {
		return "", fmt.Errorf("%s is larger than %d KiB: want one line with the secret", path, MaxSecretFile>>10)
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

// readSmall decodes a file, unless it has more than limit bytes.
func readSmall(path string, limit int) (text string, whole bool, _ error) {
	f, err := os.Open(path)
	if err != nil {
		return "", false, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if err != nil || len(data) > limit {
		return "", false, err
	}
	if text, err = Decode(data); err != nil {
		return "", false, fmt.Errorf("%s: %w", path, err)
	}
	return text, true, nil
}

// IsBlank reports whether r is a space, an invisible mark that came along in a
// paste, or the Ctrl-Z with which DOS tools end a file.
func IsBlank(r rune) bool {
	return unicode.IsSpace(r) || r == '\x1a' || (r > unicode.MaxASCII && unicode.Is(unicode.Cf, r))
}

// WriteSecret replaces a file that only its owner may read. It is complete and synced when that returns.
func WriteSecret(path, secret string) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteString(secret + "\n")
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
