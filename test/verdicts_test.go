package test

import (
	"bufio"
	"cmp"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"golang.org/x/crypto/bcrypt"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

const verdictSites = `shop.example, www.shop.example {
	ip_filter {
		deny 192.0.2.0/25
	}
	handle /admin/* {
		ip_filter {
			allow 10.0.0.0/8 2001:db8:5::/48
			default deny
		}
	}
	handle /staff/* {
		basic_auth {
			ann %[1]s
		}
	}
}
wiki.example {
	satisfy any
	ip_filter {
		allow 10.0.0.0/8
		deny 10.6.6.6
		default deny
	}
	basic_auth {
		ann %[1]s
	}
	handle /admin* {
		allow 10.1.0.0/16
		default deny
	}
}
*.wild.example {
	ip_filter {
		default deny
	}
}
watched.example {
	ip_filter {
		default deny
	}
}
`

// A question is one request, and the status that it must get everywhere.
type question struct {
	client, host, target, login string
	status                      int
}

var questions = []question{
	{goodClient, "other.example", "/", "", allowed},
	{badClient, "other.example", "/", "", denied},
	{"::ffff:" + badClient, "other.example", "/", "", denied},
	{"2001:db8:bad::1", "[2001:db8::1]:8080", "/", "", denied},

	// Exempt paths.
	{badClient, "other.example", "/health?full", "", allowed},
	{badClient, "other.example", "/health/x", "", denied},
	{badClient, "other.example", "/x/..%2Fhealth", "", denied},
	{badClient, "other.example", "/admin/../health", "", denied},

	// Hosts.
	{"192.0.2.1", "other.example", "/", "", allowed},
	{"192.0.2.1", "shop.example", "/", "", denied},
	{"192.0.2.1", "WWW.Shop.Example.:8443", "/", "", denied},
	{goodClient, "a.b.wild.example", "/", "", denied},
	{goodClient, "wild.example", "/", "", allowed},
	{goodClient, "other.example,shop.example", "/", "", http.StatusBadRequest},

	// Routes, and paths with more than one reading.
	{goodClient, "shop.example", "/admin", "", denied},
	{goodClient, "shop.example", "/administrator?/admin/", "", allowed},
	{"::ffff:10.1.2.3", "shop.example", "/admin/users", "", allowed},
	{"2001:db8:5::9", "shop.example", "/admin/users", "", allowed},
	{goodClient, "shop.example", "//%41dmin/./users", "", denied},
	{goodClient, "shop.example", "/admin/..%2Fcart", "", denied},
	{goodClient, "shop.example", "/admin/../cart", "", denied},
	{goodClient, "shop.example", "/%61dmin/%2e%2E/cart", "", denied},
	{goodClient, "shop.example", "/cart/../help", "", allowed},
	{goodClient, "shop.example", "/staff/../cart", "", http.StatusUnauthorized},
	{goodClient, "shop.example", `/cart\..\admin`, "", denied},
	{goodClient, "shop.example", "/cart/..;/admin;v=1/", "", denied},
	{goodClient, "shop.example", "/cart%00", "", http.StatusBadRequest},

	// Expiry and observe mode.
	{"198.51.100.200", "other.example", "/", "", allowed},
	{"198.51.100.201", "other.example", "/", "", denied},
	{goodClient, "watched.example", "/", "", allowed},

	// Passwords come after the address.
	{goodClient, "shop.example", "/staff/", "", http.StatusUnauthorized},
	{goodClient, "shop.example", "/staff/", "ann:guess", http.StatusUnauthorized},
	{goodClient, "shop.example", "/staff/", "ann:secret", allowed},
	{"192.0.2.1", "shop.example", "/staff/", "ann:secret", denied},

	// With satisfy any, either will do.
	{"10.2.0.1", "wiki.example", "/", "", allowed},
	{goodClient, "wiki.example", "/", "", http.StatusUnauthorized},
	{goodClient, "wiki.example", "/", "ann:guess", http.StatusUnauthorized},
	{goodClient, "wiki.example", "/", "ann:secret", allowed},
	{"10.6.6.6", "wiki.example", "/", "ann:secret", denied},
	{badClient, "wiki.example", "/", "ann:secret", denied},
	{"10.1.0.1", "wiki.example", "/admin.php", "", allowed},
	{goodClient, "wiki.example", "/Administrator", "ann:secret", denied},
	{goodClient, "wiki.example", "/admin.php/../x", "ann:secret", denied},
}

func TestEveryFrontEndGivesTheSameVerdict(t *testing.T) {
	t.Parallel()
	backend := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer backend.Close()
	n := harness.StartNode(t, "--upstream", backend.URL)

	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	if err := cmp.Or(err, os.WriteFile(filepath.Join(n.Dir, "sites"), fmt.Appendf(nil, verdictSites, hash), 0o600)); err != nil {
		t.Fatal(err)
	}
	n.Ctl("deny", "198.51.100.200", "--ttl", "2s").OK()
	n.Ctl("deny", "198.51.100.201", "--ttl", "1h").OK()
	n.Ctl("deny", badRange, "2001:db8:bad::/48", "--reason", `a "scanner"`).OK()
	n.Ctl("apply", "-f", "sites").OK()
	n.Ctl("policy", "set", "--app", "watched.example", "--mode", "observe").OK()
	n.WaitAnswer("198.51.100.200", allowed)

	conn, err := grpc.NewClient(n.Addr(harness.Envoy), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()

	// ipfctl check takes no password, but says if one is needed.
	exitCodes := map[int]int{allowed: 0, http.StatusUnauthorized: 0, denied: exitDenied, http.StatusBadRequest: 2}
	for _, q := range questions {
		own := q.ask(n.Addr(harness.Proxy), q.target, "Host: "+q.host)
		if own.Status != q.status {
			t.Errorf("%v: the proxy says %s", q, own)
		}
		for name, got := range map[string]harness.Answer{
			"nginx":   q.askCheck(n, "nginx", "X-Original-"),
			"Caddy":   q.askCheck(n, "caddy", "X-Forwarded-"),
			"Traefik": q.askCheck(n, "traefik", "X-Forwarded-"),
			"Envoy":   q.askEnvoy(t, authv3.NewAuthorizationClient(conn)),
		} {
			if got.Status != own.Status || got.Body != own.Body {
				t.Errorf("%v: %s is told %s, but the proxy says %s", q, name, got, own)
			}
		}
		got := n.Ctl("check", q.client, "--host", q.host, "--path", q.target)
		asks := strings.Contains(got.Stdout, "app "+q.host+" asks for a password")
		if got.Code != exitCodes[q.status] || q.host == "wiki.example" && q.login == "" && asks != (q.status == http.StatusUnauthorized) {
			t.Errorf("%v: %s", q, got)
		}
	}
	for client, want := range map[string]bool{"10.2.0.1": false, goodClient: true} {
		var why ipfv1.WhyResponse
		got := n.Ctl("why", client, "-o", "json")
		got.Decode(&why)
		isWiki := func(s *ipfv1.Scope) bool { return s.GetApp() == "wiki.example" && s.GetRoute() == "" }
		if slices.ContainsFunc(why.GetPasswords(), isWiki) != want || slices.ContainsFunc(why.GetScopes(), func(s *ipfv1.Step) bool { return isWiki(s.GetScope()) }) {
			t.Errorf("%s", got)
		}
	}
}

func (q question) authorization() string {
	if q.login == "" {
		return ""
	}
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(q.login))
}

// ask writes the request itself, since net/http would tidy the host and target.
func (q question) ask(addr, target string, lines ...string) harness.Answer {
	c, err := net.Dial("tcp", addr)
	if err != nil {
		return harness.Answer{Err: err}
	}
	defer c.Close()
	_ = c.SetDeadline(time.Now().Add(harness.Patience))
	fmt.Fprintf(c, "GET %s HTTP/1.1\r\n%s\r\nX-Forwarded-For: %s\r\nAuthorization: %s\r\n\r\n",
		target, strings.Join(lines, "\r\n"), q.client, q.authorization())
	res, err := http.ReadResponse(bufio.NewReader(c), nil)
	if err != nil {
		return harness.Answer{Err: err}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	return harness.Answer{Status: res.StatusCode, Header: res.Header, Body: string(body), Err: err}
}

// askCheck returns what a proxy with the shipped configuration tells its client.
func (q question) askCheck(n *harness.Node, proxy, family string) harness.Answer {
	a := q.ask(n.Addr(harness.Check), "/check/"+proxy, "Host: ipf", "X-Forwarded-Host: "+q.host, family+"Uri: "+q.target, family+"Method: GET")
	if proxy == "nginx" && (a.Status == denied || a.Status == http.StatusUnauthorized) {
		a.Status, a.Err = strconv.Atoi(a.Header.Get("X-IPF-Status"))
		a.Body = a.Header.Get("X-IPF-Body")
	}
	return a
}

func (q question) askEnvoy(t *testing.T, service authv3.AuthorizationClient) harness.Answer {
	source := &corev3.Address_SocketAddress{SocketAddress: &corev3.SocketAddress{Address: q.client}}
	res, err := service.Check(t.Context(), &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
		Source: &authv3.AttributeContext_Peer{Address: &corev3.Address{Address: source}},
		Request: &authv3.AttributeContext_Request{Http: &authv3.AttributeContext_HttpRequest{
			Method: http.MethodGet, Host: q.host, Path: q.target, Headers: map[string]string{"authorization": q.authorization()},
		}},
	}})
	if err == nil && res.GetStatus().GetCode() == 0 {
		return harness.Answer{Status: allowed}
	}
	return harness.Answer{Status: int(res.GetDeniedResponse().GetStatus().GetCode()), Body: res.GetDeniedResponse().GetBody(), Err: err}
}
