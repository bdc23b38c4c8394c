package tlsport

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
)

func TestListen(t *testing.T) {
	files := certtest.Write(t, "node1")
	cert, err := tls.LoadX509KeyPair(files.Cert, files.Key)
	if err != nil {
		t.Fatal(err)
	}
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: files.Roots}}}

	for allowPlain, wantPlain := range map[bool]string{true: "GET, TLS false", false: "Client sent an HTTP request to an HTTPS server."} {
		inner, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		server := http.Server{ErrorLog: log.New(io.Discard, "", 0), Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprintf(w, "%s, TLS %t", r.Method, r.TLS != nil)
		})}
		served := make(chan error)
		go func() {
			served <- server.Serve(Listen(inner, &tls.Config{Certificates: []tls.Certificate{cert}}, func(net.Addr) bool { return allowPlain }))
		}()
		silent, err := net.Dial("tcp", inner.Addr().String()) // it must hold up nobody
		if err != nil {
			t.Fatal(err)
		}
		defer silent.Close()

		for scheme, want := range map[string]string{"https://": "GET, TLS true", "http://": wantPlain} {
			resp, err := client.Get(scheme + inner.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			body, _ := io.ReadAll(resp.Body)
			if resp.Body.Close(); strings.TrimSpace(string(body)) != want {
				t.Errorf("%s with plain text allowed: %t: got %q, want %q", scheme, allowPlain, body, want)
			}
		}

		if err := errors.Join(server.Close(), silent.SetDeadline(time.Now().Add(time.Minute))); err != nil {
			t.Fatal(err)
		}
		if err := <-served; !errors.Is(err, http.ErrServerClosed) {
			t.Errorf("the server ended with %v", err)
		}
		if _, err := io.ReadAll(silent); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Error("the silent connection was left open")
		}
	}
}
