package httpfilter

import (
	"crypto/tls"
	"net"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/certfile"
	"github.com/ipf-cluster/ipf/internal/util/certfile/certtest"
)

// startTLS is start with TLS. It also returns a client's configuration.
func startTLS(t *testing.T, config Config, tweaks ...func(*Proxy)) (*rig, *tls.Config) {
	files := certtest.Write(t, "shop.example")
	options := ProxyOptions{TLS: certfile.ServerConfig(must(certfile.Load(files.Cert, files.Key)))}
	return startWith(t, listen(t), config, options, tweaks...), &tls.Config{RootCAs: files.Roots, ServerName: "shop.example"}
}

func TestTLS_HTTP1(t *testing.T) {
	t.Parallel()
	upstream, seen := recorder(t)
	r, config := startTLS(t, Config{Upstream: upstream}, impatient)
	c := newWire(t, must(tls.Dial("tcp", r.addr, config)))
	c.head(getRoot, anyHost, "X-Forwarded-Proto: http")
	c.reply().want(t, 200, "")
	equal(t, "scheme", await(t, "the request", seen).Header.Get(headerForwardedProto), "https")

	c.head(postRoot, anyHost, "Content-Length: 10")
	equal(t, "status of a stalled body", c.reply().StatusCode, 408)
	c.awaitClose()
}

func TestTLS_PlainHTTPGetsAnAnswer(t *testing.T) {
	r, _ := startTLS(t, Config{})
	for _, line := range []string{getRoot, "DELETE / HTTP/1.1"} {
		r.ask(t, line, anyHost).want(t, 400, `{"detail":"Bad request: this port speaks HTTPS, so use https://"}`)
	}
}

func TestTLS_WebSocket(t *testing.T) {
	t.Parallel()
	l := listen(t)
	r, config := startTLS(t, Config{Upstream: urlOf(l)}, impatient)
	c := newWire(t, must(tls.Dial("tcp", r.addr, config)))
	c.head(getRoot, anyHost, "Connection: Upgrade", "Upgrade: websocket")
	up := accept(t, l)
	up.head("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: websocket")
	equal(t, "status", c.response().StatusCode, 101)
	outlast()
	c.send("ping")
	expect(t, up.in, "ping")
	up.send("pong")
	expect(t, c.in, "pong")

	check(t, up.Conn.(*net.TCPConn).CloseWrite())
	up.awaitClose() // though the client never closes
}
