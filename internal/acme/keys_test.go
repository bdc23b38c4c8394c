package acme

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func TestSealedSecretsOpenOnlyWithTheirKeyAndName(t *testing.T) {
	ring := ringOf(t, "one")
	sealed := ring.seal("a", []byte("private"))
	if bytes.Contains(sealed, []byte("private")) || bytes.Equal(sealed, ring.seal("a", []byte("private"))) {
		t.Errorf("%q is readable, or has a fixed nonce", sealed)
	}
	for name, tt := range map[string]struct {
		ring   keyRing
		name   string
		sealed []byte
		want   string
	}{
		"the same secret":    {ringOf(t, "one"), "a", sealed, "private false"},
		"an earlier secret":  {ringOf(t, "one", "two"), "a", sealed, "private true"},
		"a secret once more": {ringOf(t, "one", "two", "one"), "a", sealed, "private false"},
		"no secret any more": {ringOf(t, "one", ""), "a", sealed, "private false"},
		"another secret":     {ringOf(t, "two"), "a", sealed, " false"},
		"another name":       {ring, "b", sealed, " false"},
		"cut short":          {ring, "a", sealed[:len(sealed)-1], " false"},
		"nothing":            {ring, "a", nil, " false"},
	} {
		if secret, old := tt.ring.open(tt.name, tt.sealed); fmt.Sprintf("%s %t", secret, old) != tt.want {
			t.Errorf("%s: got %q and %t, want %q", name, secret, old, tt.want)
		}
	}
}

func TestKeyFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	sealed := testutil.Must(loadKeyRing(path, "")).seal("a", []byte("private"))
	opens := func(ring keyRing) bool {
		secret, _ := ring.open("a", sealed)
		return secret != nil
	}
	if !opens(testutil.Must(loadKeyRing(path, ""))) || opens(ringOf(t, "")) {
		t.Error("a lone node's key must outlast a restart, and be its own")
	}
	for i := 1; i <= maxKeys; i++ {
		if got := opens(testutil.Must(loadKeyRing(path, fmt.Sprint("secret", i)))); got != (i < maxKeys) {
			t.Errorf("after %d changes of secret, the first key is kept: %t", i, got)
		}
	}
	if mode := testutil.Must(os.Stat(path)).Mode(); mode != 0o600 || bytes.Contains(testutil.Must(os.ReadFile(path)), []byte("secret")) {
		t.Errorf("the file has the mode %s, or holds a cluster secret", mode)
	}
}

func TestADamagedKeyFileIsLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	for _, text := range []string{"abcdef\n", strings.Repeat("z", 2*keySize)} {
		testutil.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		_, err := loadKeyRing(path, "one")
		if err == nil || !strings.Contains(err.Error(), path+" is damaged") || string(testutil.Must(os.ReadFile(path))) != text {
			t.Errorf("%q: got %v, or the file was overwritten", text, err)
		}
	}
}
