package proxy

import (
	"crypto/tls"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile"
	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

const challengePath = "/.well-known/acme-challenge/token"

// shopHTTPS has a certificate for shop.example and ::1, and a challenge for the first.
type shopHTTPS struct{ config *tls.Config }

func (s shopHTTPS) TLSConfig() *tls.Config { return s.config }

func (shopHTTPS) Serves(host string) bool {
	return netaddr.CanonicalHost(host) == "shop.example" || strings.HasPrefix(host, "[::1]")
}

func (shopHTTPS) AnswerChallenge(host, target string) (string, bool) {
	return "answer", host == "shop.example" && target == challengePath
}

// An httpsProxy serves plain HTTP, and HTTPS on a second port.
type httpsProxy struct {
	*testProxy
	port   string // of HTTPS
	client *tls.Config
}

func startHTTPS(t *testing.T, plain net.Listener, config httpfilter.Config, tweaks ...func(*Proxy)) httpsProxy {
	files, l := certtest.Write(t, "shop.example"), ft.Listen(t)
	config.Upstream = staticBackend(t, "upstream")
	served := make(chan error, 1)
	t.Cleanup(func() { ft.Equal(t, "ServeHTTPS's error", <-served, nil) })
	r := startWith(t, plain, config, Options{HTTPS: shopHTTPS{certfile.ServerConfig(testutil.Must(certfile.Load(files.Cert, files.Key)))}}, tweaks...)
	go func() { served <- r.ServeHTTPS(l) }()
	testutil.Eventually(t, "the HTTPS listener", func() bool { return r.httpsPort.Load() != 0 })
	return httpsProxy{r, fmt.Sprint(portOf(l.Addr())), &tls.Config{RootCAs: files.Roots, ServerName: "shop.example"}}
}

func (r httpsProxy) askTLS(t *testing.T, lines ...string) ft.Reply {
	t.Helper()
	c := ft.NewRawConn(t, testutil.Must(tls.Dial("tcp", "127.0.0.1:"+r.port, r.client)))
	c.SendHead(lines...)
	return c.ReadReply()
}

func TestHTTPS_OnlyAWaitingChallengePassesTheRules(t *testing.T) {
	log, config := ft.OpenAccessLog(t), ft.ShopConfig()
	config.AccessLog = log.Log
	r := startHTTPS(t, ft.Listen(t), config)
	const denied = "X-Forwarded-For: 203.0.113.9"
	r.ask(t, "GET "+challengePath+" HTTP/1.1", anyHost, denied).Want(t, 200, "answer")
	log.Want(t, `{"status":200,"verdict":"allowed","cause":"challenge","host":"shop.example","path":"`+challengePath+`"}`)
	r.ask(t, "GET "+challengePath+"2 HTTP/1.1", anyHost, denied).Want(t, 403, ft.ScannerBody)
	r.ask(t, "GET "+challengePath+" HTTP/1.1", "Host: a.wild.example", denied).Want(t, 403, ft.ScannerBody)
}

func TestHTTPS_PlainRequestsAreJudgedAndThenRedirected(t *testing.T) {
	r := startHTTPS(t, ft.Listen(t), ft.ShopConfig())
	r.ask(t, getRoot, anyHost, "X-Forwarded-For: 203.0.113.9").Want(t, 403, ft.ScannerBody)
	r.ask(t, getRoot, anyHost).Want(t, 308, "")
	r.ask(t, postRoot, anyHost, "Content-Length: 0").Want(t, 308, "")
	r.ask(t, getRoot, "Host: a.wild.example").Want(t, 200, "upstream") // it has no certificate
	r.askTLS(t, getRoot, anyHost).Want(t, 200, "upstream")
	r.askTLS(t, getRoot, anyHost, "X-Forwarded-For: 203.0.113.9").Want(t, 403, ft.ScannerBody)
}

func TestHTTPS_OnlyTLSAsksForAPassword(t *testing.T) {
	r := startHTTPS(t, ft.Listen(t), ft.ShopConfig())
	const getAdmin = "GET /admin HTTP/1.1"
	for _, header := range []string{"Accept: */*", "Authorization: " + ft.WrongPassword, "Authorization: " + ft.RightPassword} {
		reply := r.ask(t, getAdmin, anyHost, header)
		reply.Want(t, 308, "")
		ft.Equal(t, "WWW-Authenticate", reply.Header.Get("WWW-Authenticate"), "")
	}
	ft.Equal(t, "status over TLS", r.askTLS(t, getAdmin, anyHost).StatusCode, 401)
	ft.Equal(t, "status behind a proxy's TLS", r.ask(t, getAdmin, anyHost, "X-Forwarded-Proto: https").StatusCode, 401)
	r.askTLS(t, getAdmin, anyHost, "Authorization: "+ft.RightPassword).Want(t, 200, "upstream")
}

func TestHTTPS_OnlyATrustedProxyCanClaimTLS(t *testing.T) {
	trusting := startHTTPS(t, ft.Listen(t), httpfilter.Config{ClientIP: ft.Trusting("", "127.0.0.0/8")})
	wary := startHTTPS(t, ft.Listen(t), httpfilter.Config{ClientIP: ft.Trusting("", "10.0.0.0/8")})
	for proto, want := range map[string]int{"https": 200, "HTTPS, http": 200, "http": 308, "http, https": 308} {
		ft.Equal(t, "status for a trusted "+proto, trusting.ask(t, getRoot, anyHost, "X-Forwarded-Proto: "+proto).StatusCode, want)
		ft.Equal(t, "status for an untrusted "+proto, wary.ask(t, getRoot, anyHost, "X-Forwarded-Proto: "+proto).StatusCode, 308)
	}
}

// asPort80 is a listener whose connections claim to have reached port 80.
type asPort80 struct{ net.Listener }

type port80Conn struct{ *net.TCPConn }

func (l asPort80) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return port80Conn{c.(*net.TCPConn)}, nil
}

func (port80Conn) LocalAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 80} }

func TestHTTPS_RedirectPorts(t *testing.T) {
	high, on80 := startHTTPS(t, ft.Listen(t), httpfilter.Config{}), startHTTPS(t, asPort80{ft.Listen(t)}, httpfilter.Config{})
	for _, tt := range []struct {
		proxy      httpsProxy
		host, want string
	}{
		{high, "shop.example:7080", "shop.example:" + high.port},
		{high, "[::1]:7080", "[::1]:" + high.port},
		{high, "shop.example", "shop.example"},
		{high, "shop.example:80", "shop.example"},
		{high, "[::1]", "[::1]"},
		{on80, "shop.example", "shop.example:" + on80.port},
	} {
		reply := tt.proxy.ask(t, "GET //a%2Fb?c=d HTTP/1.1", "Host: "+tt.host)
		ft.Equal(t, "Location for "+tt.host, reply.Header.Get("Location"), "https://"+tt.want+"//a%2Fb?c=d")
	}
}

func TestHTTPS_RedirectBehindABalancerOnPort80(t *testing.T) {
	r := startHTTPS(t, ft.Listen(t), httpfilter.Config{ClientIP: ft.Trusting("", "127.0.0.0/8")}, withProxyProtocol)
	reply := r.askAfter(t, "PROXY TCP4 192.0.2.1 192.0.2.2 4711 80\r\n")
	ft.Equal(t, "Location", reply.Header.Get("Location"), "https://shop.example/")
}
