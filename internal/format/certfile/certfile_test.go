package certfile

import (
	"bytes"
	"context"
	"crypto/tls"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
)

func served(t *testing.T, config *tls.Config, serverName string) string {
	t.Helper()
	cert, err := config.GetCertificate(&tls.ClientHelloInfo{
		ServerName:        serverName,
		SupportedVersions: []uint16{tls.VersionTLS13},
		SignatureSchemes:  []tls.SignatureScheme{tls.ECDSAWithP256AndSHA256},
	})
	if err != nil {
		t.Fatal(err)
	}
	return cert.Leaf.DNSNames[0]
}

func mustLoad(t *testing.T, f certtest.Files) *Pair {
	t.Helper()
	p, err := Load(f.Cert, f.Key)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestWatchKeepsTheOldPairUntilBothFilesMatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, renewed := certtest.Write(t, "old.test"), certtest.Write(t, "new.test")
		pair := mustLoad(t, old)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go pair.Watch(ctx, slog.New(slog.DiscardHandler))

		for _, step := range []struct{ from, to, want string }{
			{renewed.Cert, old.Cert, "old.test"},
			{renewed.Key, old.Key, "new.test"},
		} {
			if err := os.Rename(step.from, step.to); err != nil {
				t.Fatal(err)
			}
			time.Sleep(2 * pollInterval)
			synctest.Wait()
			if got := served(t, ServerConfig(pair), ""); got != step.want {
				t.Errorf("after replacing %s: serving %s, want %s", filepath.Base(step.to), got, step.want)
			}
		}
	})
}

func TestServerConfigChoosesByName(t *testing.T) {
	config := ServerConfig(mustLoad(t, certtest.Write(t, "a.test")), mustLoad(t, certtest.Write(t, "b.test")))
	for name, want := range map[string]string{"a.test": "a.test", "b.test": "b.test", "other.test": "a.test"} {
		if got := served(t, config, name); got != want {
			t.Errorf("for %s: serving %s, want %s", name, got, want)
		}
	}
}

func TestLoadReadsFilesSavedOnWindows(t *testing.T) {
	f := certtest.Write(t, "a.test")
	for _, path := range []string{f.Cert, f.Key} {
		pem, err := os.ReadFile(path)
		if err == nil {
			err = os.WriteFile(path, append([]byte("\ufeff"), bytes.ReplaceAll(pem, []byte("\n"), []byte("\r\n"))...), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	if got := served(t, ServerConfig(mustLoad(t, f)), ""); got != "a.test" {
		t.Errorf("serving %s, want a.test", got)
	}
}

func TestLoadNamesTheFilesThatDoNotMatch(t *testing.T) {
	a, b := certtest.Write(t, "a.test"), certtest.Write(t, "b.test")
	if _, err := Load(a.Cert, b.Key); err == nil || !strings.Contains(err.Error(), b.Key) || !strings.Contains(err.Error(), "does not match") {
		t.Errorf("Load = %v, want a mismatch that names %s", err, b.Key)
	}
}
