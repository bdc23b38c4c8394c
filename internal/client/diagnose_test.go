package client

import (
	"crypto/tls"
	"crypto/x509"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"

	"github.com/ipf-cluster/ipf/internal/auth/managementca"
	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
)

func serveTLS(t *testing.T, config *tls.Config) string {
	l, s := listen(t), grpc.NewServer(grpc.Creds(credentials.NewTLS(config)))
	go func() { _ = s.Serve(l) }()
	t.Cleanup(s.Stop)
	return l.Addr().String()
}

func TestTLSErrorsSayWhatToDo(t *testing.T) {
	t.Parallel()
	authority := func(secret string) (*managementca.CA, *x509.CertPool) {
		ca, err := managementca.New(secret)
		if err != nil {
			t.Fatal(err)
		}
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(ca.PEM())
		return ca, roots
	}
	ca, roots := authority("one cluster's secret")
	_, otherRoots := authority("another cluster's secret")
	files := certtest.Write(t, "node1")
	cert, err := tls.LoadX509KeyPair(files.Cert, files.Key)
	if err != nil {
		t.Fatal(err)
	}
	own, elsewhere := serveTLS(t, ca.ServerConfig([]string{"127.0.0.1"})), serveTLS(t, ca.ServerConfig([]string{"node1", "192.0.2.1"}))
	given := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{cert}})
	picky := serveTLS(t, &tls.Config{Certificates: []tls.Certificate{cert}, MinVersion: tls.VersionTLS13})
	later := func() time.Time { return time.Now().AddDate(1, 0, 0) }

	for name, tt := range map[string]struct {
		addr          string
		tls           *tls.Config
		cause, advice string
	}{
		"no CA":                {own, &tls.Config{}, "the cluster's own CA", `"ipf-node ca"`},
		"another secret":       {own, &tls.Config{RootCAs: otherRoots}, "another cluster secret", `"ipf-node ca"`},
		"unknown CA":           {given, &tls.Config{RootCAs: roots}, "an unknown CA", "the CA that signed"},
		"wrong name":           {elsewhere, &tls.Config{RootCAs: roots}, "for node1, 192.0.2.1, not for 127.0.0.1", "--management-names"},
		"wrong name, given":    {strings.Replace(given, "127.0.0.1", "localhost", 1), &tls.Config{RootCAs: files.Roots}, "not for localhost", "alternative names"},
		"expired":              {given, &tls.Config{RootCAs: files.Roots, Time: later}, "expired at", "renew"},
		"wrong clock":          {own, &tls.Config{RootCAs: roots, Time: later}, "expired at", "correct the clock"},
		"TLS against plain":    {serve(t, accept).addr, &tls.Config{}, "does not use TLS", "leave out --tls"},
		"plain against TLS":    {own, nil, "needs --tls", `"ipf-node ca"`},
		"plain against given":  {given, nil, "needs --tls", "the CA that signed"},
		"refused by the other": {picky, &tls.Config{MaxVersion: tls.VersionTLS12}, "handshake failed", "--grpc-addr"},
	} {
		t.Run(name, func(t *testing.T) {
			c, err := New(Config{Addrs: []string{tt.addr}, Timeout: 24 * time.Hour, TLS: tt.tls})
			if err != nil {
				t.Fatal(err)
			}
			defer c.Close()
			err = write(t.Context(), c)
			wantError(t, err, codes.Unavailable, false, tt.cause)
			if text := err.Error(); !strings.Contains(text, tt.advice) || strings.Contains(text, "running?") {
				t.Errorf("got %q, want the advice %q and no question", text, tt.advice)
			}
		})
	}
}
