package proxy

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/pires/go-proxyproto"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func withProxyProtocol(p *Proxy) { p.options.ProxyProtocol = true }

// proxyHeader returns a PROXY header that names a client.
func proxyHeader(version byte, client string, tlvs ...proxyproto.TLV) string {
	from := net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(client), 4711))
	h := proxyproto.HeaderProxyFromAddrs(version, from, from)
	testutil.Must(0, h.SetTLVs(tlvs))
	return string(testutil.Must(h.Format()))
}

const (
	localV1 = "PROXY UNKNOWN\r\n"
	localV2 = "\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00"
)

// askAfter is ask with other bytes first.
func (r *testProxy) askAfter(t *testing.T, prelude string, lines ...string) ft.Reply {
	t.Helper()
	return r.ask(t, append([]string{prelude + getRoot, anyHost}, lines...)...)
}

func TestProxyProtocol_NamesThePeer(t *testing.T) {
	upstream, seen := recordingBackend(t)
	r := start(t, httpfilter.Config{
		Upstream: upstream,
		State:    ft.StateOf(ft.Deny(policy.Global, "203.0.113.0/24", "")),
		ClientIP: ft.Trusting("", "127.0.0.1/32", "10.0.0.0/8"),
	}, withProxyProtocol)
	overTLS := proxyproto.TLV{Type: proxyproto.PP2_TYPE_SSL, Value: []byte("\x01\x00\x00\x00\x00\x21\x00\x07TLSv1.3")}

	for name, tt := range map[string]struct{ header, want string }{
		"v1":            {proxyHeader(1, "192.0.2.1"), "192.0.2.1 | 192.0.2.1 | http"},
		"v2":            {proxyHeader(2, "192.0.2.1"), "192.0.2.1 | 192.0.2.1 | http"},
		"v1 IPv6":       {proxyHeader(1, "2001:db8::1"), "2001:db8::1 | 2001:db8::1 | http"},
		"v2 IPv6":       {proxyHeader(2, "2001:db8::1"), "2001:db8::1 | 2001:db8::1 | http"},
		"mapped":        {"PROXY TCP6 ::ffff:192.0.2.1 ::1 1 2\r\n", "192.0.2.1 | 192.0.2.1 | http"},
		"TLS in front":  {proxyHeader(2, "192.0.2.1", overTLS), "192.0.2.1 | 192.0.2.1 | https"},
		"another proxy": {proxyHeader(2, "10.0.0.1"), "198.51.100.1 | 198.51.100.1, 10.0.0.1 | claimed"},
		"UNKNOWN":       {localV1, "127.0.0.1 | 127.0.0.1 | http"},
		"LOCAL":         {localV2, "127.0.0.1 | 127.0.0.1 | http"},
	} {
		t.Run(name, func(t *testing.T) {
			r.askAfter(t, tt.header, "X-Forwarded-For: 198.51.100.1", "X-Real-IP: 198.51.100.2", "X-Forwarded-Proto: claimed").Want(t, 200, "")
			h := ft.Await(t, "the request", seen).Header
			ft.Equal(t, "client | chain | scheme", h.Get(clientip.HeaderRealIP)+" | "+h.Get(headerForwardedFor)+" | "+h.Get(headerForwardedProto), tt.want)
		})
	}
	for _, version := range []byte{1, 2} {
		ft.Equal(t, "status", r.askAfter(t, proxyHeader(version, "203.0.113.9"), "X-Forwarded-For: 192.0.2.1").StatusCode, 403)
	}
}

func TestProxyProtocol_Refusals(t *testing.T) {
	upstream, seen := recordingBackend(t)
	trusted := start(t, httpfilter.Config{Upstream: upstream, ClientIP: ft.Trusting("", "127.0.0.1/32")}, withProxyProtocol)
	untrusted := start(t, httpfilter.Config{Upstream: upstream}, withProxyProtocol)
	off := start(t, httpfilter.Config{Upstream: upstream, ClientIP: ft.Trusting("", "127.0.0.1/32")})
	v1, v2 := proxyHeader(1, "192.0.2.1"), proxyHeader(2, "192.0.2.1")

	for name, tt := range map[string]struct {
		testProxy      *testProxy
		prelude, cause string
	}{
		"no header":    {trusted, "", errNoProxyHeader.Error()},
		"bad address":  {trusted, "PROXY TCP4 192.0.2 192.0.2.2 1 2\r\n", "bad PROXY protocol header"},
		"too long":     {trusted, "PROXY UNKNOWN" + strings.Repeat(" ", 200), "bad PROXY protocol header"},
		"UDP":          {trusted, v2[:13] + "\x12" + v2[14:], "must name a TCP client"},
		"two headers":  {trusted, v2 + v1, errUntrustedProxy.Error()},
		"untrusted v1": {untrusted, v1, errUntrustedProxy.Error()},
		"untrusted v2": {untrusted, v2, errUntrustedProxy.Error()},
		"turned off":   {off, v2, errProxyHeaderOff.Error()},
	} {
		t.Run(name, func(t *testing.T) {
			got := tt.testProxy.askAfter(t, tt.prelude)
			if got.StatusCode != http.StatusBadRequest || !strings.Contains(got.Text, tt.cause) || !strings.Contains(tt.testProxy.log.String(), tt.cause) {
				t.Errorf("got %d %q and the log %q, want 400 and %q in both", got.StatusCode, got.Text, tt.testProxy.log.String(), tt.cause)
			}
		})
	}
	ft.Equal(t, "requests passed on", len(seen), 0)

	untrusted.askAfter(t, "").Want(t, 200, "")
	ft.Equal(t, "client", ft.Await(t, "the request", seen).Header.Get(clientip.HeaderRealIP), "127.0.0.1")
}

func TestProxyProtocol_SlowHeaders(t *testing.T) {
	t.Parallel()
	config := httpfilter.Config{Upstream: staticBackend(t, "hi"), ClientIP: ft.Trusting("", "127.0.0.1/32")}
	r := start(t, config, withProxyProtocol, func(p *Proxy) { p.server.ReadHeaderTimeout = 2 * ft.Timeout })
	r.dial(t)
	slow := r.dial(t)
	slow.Send("PROXY TCP4 192.0.2.1")
	r.askAfter(t, localV2).Want(t, 200, "hi")
	slow.SendHead(" 192.0.2.2 1 2\r\n"+getRoot, anyHost)
	slow.ReadReply().Want(t, 200, "hi")

	stuck := start(t, config, withProxyProtocol, func(p *Proxy) { p.server.ReadHeaderTimeout = shortTimeout }).dial(t)
	stuck.Send(localV2[:14])
	stuck.AwaitClose()
}

func TestProxyProtocol_BeforeTLS(t *testing.T) {
	upstream, seen := recordingBackend(t)
	r, config := startTLS(t, httpfilter.Config{Upstream: upstream, ClientIP: ft.Trusting("", "127.0.0.1/32")}, withProxyProtocol)
	for _, prelude := range []string{"", localV1, localV2} { // health checks
		c := r.dial(t)
		c.Send(prelude)
		ft.NoError(t, c.Conn.(*net.TCPConn).CloseWrite())
		c.AwaitClose()
	}
	ft.Equal(t, "log", r.log.String(), "")

	plain := r.dial(t)
	plain.Send(proxyHeader(2, "192.0.2.1"))
	c := ft.NewRawConn(t, tls.Client(plain.Conn, config))
	c.SendHead(getRoot, anyHost)
	c.ReadReply().Want(t, 200, "")
	ft.Equal(t, "client", ft.Await(t, "the request", seen).Header.Get(clientip.HeaderRealIP), "192.0.2.1")
}

// FuzzProxyHeader checks that a header means the same however it is split up.
func FuzzProxyHeader(f *testing.F) {
	for _, seed := range []string{localV1, localV2, proxyHeader(1, "192.0.2.1"), proxyHeader(2, "2001:db8::1"), getRoot} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var whole, split origin
		err := whole.readProxyHeader(bufio.NewReader(bytes.NewReader(data)))
		splitErr := split.readProxyHeader(bufio.NewReader(iotest.OneByteReader(bytes.NewReader(data))))
		ft.Equal(t, "accepted in pieces", splitErr == nil, err == nil)
		ft.Equal(t, "unnamed in pieces", split.noClient, whole.noClient)
		if err == nil && !whole.noClient {
			ft.Equal(t, "valid client", clientip.Peer(whole.remote.String()).IsValid(), true)
			ft.Equal(t, "client in pieces", split.remote.String(), whole.remote.String())
		}
	})
}
