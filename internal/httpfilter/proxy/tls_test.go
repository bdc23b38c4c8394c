package proxy

import (
	"crypto/tls"
	"net"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile"
	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// startTLS is start with TLS. It also returns a client's configuration.
func startTLS(t *testing.T, config httpfilter.Config, tweaks ...func(*Proxy)) (*testProxy, *tls.Config) {
	files := certtest.Write(t, "shop.example")
	options := Options{TLS: certfile.ServerConfig(testutil.Must(certfile.Load(files.Cert, files.Key)))}
	return startWith(t, ft.Listen(t), config, options, tweaks...), &tls.Config{RootCAs: files.Roots, ServerName: "shop.example"}
}

func TestTLS_HTTP1(t *testing.T) {
	t.Parallel()
	upstream, seen := recordingBackend(t)
	r, config := startTLS(t, httpfilter.Config{Upstream: upstream}, withShortTimeouts)
	c := ft.NewRawConn(t, testutil.Must(tls.Dial("tcp", r.addr, config)))
	c.SendHead(getRoot, anyHost, "X-Forwarded-Proto: http")
	c.ReadReply().Want(t, 200, "")
	ft.Equal(t, "scheme", ft.Await(t, "the request", seen).Header.Get(headerForwardedProto), "https")

	c.SendHead(postRoot, anyHost, "Content-Length: 10")
	ft.Equal(t, "status of a stalled body", c.ReadReply().StatusCode, 408)
	c.AwaitClose()
}

func TestTLS_PlainHTTPGetsAnAnswer(t *testing.T) {
	r, _ := startTLS(t, httpfilter.Config{})
	for _, line := range []string{getRoot, "DELETE / HTTP/1.1"} {
		r.ask(t, line, anyHost).Want(t, 400, `{"detail":"Bad request: this port speaks HTTPS, so use https://"}`)
	}
}

func TestTLS_WebSocket(t *testing.T) {
	t.Parallel()
	l := ft.Listen(t)
	r, config := startTLS(t, httpfilter.Config{Upstream: urlOf(l)}, withShortTimeouts)
	c := ft.NewRawConn(t, testutil.Must(tls.Dial("tcp", r.addr, config)))
	c.SendHead(getRoot, anyHost, "Connection: Upgrade", "Upgrade: websocket")
	up := accept(t, l)
	up.SendHead("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: websocket")
	ft.Equal(t, "status", c.ReadResponse().StatusCode, 101)
	sleepPastTimeouts()
	c.Send("ping")
	expect(t, up.In, "ping")
	up.Send("pong")
	expect(t, c.In, "pong")

	ft.NoError(t, up.Conn.(*net.TCPConn).CloseWrite())
	up.AwaitClose() // though the client never closes
}
