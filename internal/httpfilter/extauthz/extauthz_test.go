package extauthz

import (
	"net/http"
	"strings"
	"testing"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"go.uber.org/goleak"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func start(t *testing.T, config httpfilter.Config) authv3.AuthorizationClient {
	config.Log = new(ft.LogBuffer).Logger()
	l, server := ft.Listen(t), New(httpfilter.New(config))
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)
	conn := testutil.Must(grpc.NewClient(l.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()))
	t.Cleanup(func() { _ = conn.Close() })
	return authv3.NewAuthorizationClient(conn)
}

// envoyCall is what Envoy sends, with or without encode_raw_headers.
func envoyCall(raw bool, source, path string, lines ...string) *authv3.CheckRequest {
	original := &authv3.AttributeContext_HttpRequest{
		Method: "GET", Host: "shop.example", Path: path, Headers: map[string]string{}, HeaderMap: &corev3.HeaderMap{},
	}
	for name, values := range ft.Headers(lines...) {
		name = strings.ToLower(name)
		if !raw {
			original.Headers[name] = strings.Join(values, ",")
			continue
		}
		for _, value := range values {
			original.HeaderMap.Headers = append(original.HeaderMap.Headers, &corev3.HeaderValue{Key: name, RawValue: []byte(value)})
		}
	}
	return &authv3.CheckRequest{Attributes: &authv3.AttributeContext{
		Source: &authv3.AttributeContext_Peer{Address: &corev3.Address{
			Address: &corev3.Address_SocketAddress{SocketAddress: &corev3.SocketAddress{Address: source}},
		}},
		Request: &authv3.AttributeContext_Request{Http: original},
	}}
}

func wantVerdict(t *testing.T, service authv3.AuthorizationClient, call *authv3.CheckRequest, status int, inBody string) {
	t.Helper()
	res, err := service.Check(t.Context(), call)
	ft.NoError(t, err)
	ft.Equal(t, "allowed by status.code", res.GetStatus().GetCode() == 0, status == http.StatusOK)
	if status == http.StatusOK {
		ft.Equal(t, "headers to remove", strings.Join(res.GetOkResponse().GetHeadersToRemove(), ","), "x-ipf-token")
		return
	}
	denied, got := res.GetDeniedResponse(), http.Header{}
	if int(denied.GetStatus().GetCode()) != status || !strings.Contains(denied.GetBody(), inBody) {
		t.Errorf("got %v, want %d with %q", res, status, inBody)
	}
	for _, h := range denied.GetHeaders() {
		got.Add(h.GetHeader().GetKey(), h.GetHeader().GetValue())
	}
	ft.Equal(t, "Content-Type", got.Get("Content-Type"), "application/json")
	ft.Equal(t, "a challenge", got.Get("WWW-Authenticate") != "", status == http.StatusUnauthorized)
}

func TestEnvoy_Verdicts(t *testing.T) {
	service := start(t, ft.ShopConfig())
	for _, tt := range []struct {
		name, source, path string
		lines              []string
		status             int
		body               string
	}{
		{"allowed", "192.0.2.1", "/?q", nil, 200, ""},
		{"denied", "::ffff:203.0.113.5", "/", nil, 403, ft.ScannerBody},
		{"forged", "203.0.113.5", "/", []string{"X-Forwarded-For: 192.0.2.1"}, 403, ft.ScannerBody},
		{"behind a balancer", "127.0.0.9", "/", []string{"X-Forwarded-For: 192.0.2.1", "X-Forwarded-For: 203.0.113.5, 127.0.0.9"}, 403, ft.ScannerBody},
		{"X-Real-IP is not read", "127.0.0.9", "/", []string{"X-Real-IP: 203.0.113.5"}, 200, ""},
		{"no source", "", "/", []string{"X-Forwarded-For: 192.0.2.1"}, 400, "source.address"},
		{"no path", "192.0.2.1", "", nil, 400, "request.http.path"},
		{"no password", "192.0.2.1", "/admin", nil, 401, "password"},
		{"password", "192.0.2.1", "/admin", []string{"Authorization: " + ft.RightPassword}, 200, ""},
		{"two passwords", "192.0.2.1", "/admin", []string{"Authorization: " + ft.RightPassword, "Authorization: " + ft.WrongPassword}, 401, ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			wantVerdict(t, service, envoyCall(false, tt.source, tt.path, tt.lines...), tt.status, tt.body)
			wantVerdict(t, service, envoyCall(true, tt.source, tt.path, tt.lines...), tt.status, tt.body)
		})
	}
	wantVerdict(t, service, &authv3.CheckRequest{}, 400, "source.address")
	for name, status := range map[string]int{"shop": 200, "*.wild.example": 403, "shoop": 500, "": 500} {
		call := envoyCall(false, "198.51.100.1", "/")
		call.Attributes.ContextExtensions = map[string]string{"app": name}
		wantVerdict(t, service, call, status, "")
	}
}

func TestEnvoy_FailsClosed(t *testing.T) {
	untrusted, empty := ft.ShopConfig(), ft.ShopConfig()
	untrusted.ClientIP, empty.State = ft.Trusting("", "192.0.2.1/32"), ft.NoState
	call := envoyCall(false, "192.0.2.1", "/")
	wantVerdict(t, start(t, untrusted), call, 403, "127.0.0.1 is not in --trusted-proxies")
	wantVerdict(t, start(t, empty), call, 503, "does not hold the rules")
}

func TestPreflightSkipsLimitsAndPasswords(t *testing.T) {
	config, cases := ft.PreflightConfig()
	client := start(t, config)
	for _, tt := range cases {
		call := envoyCall(false, tt.Client, tt.Path, tt.Lines...)
		call.Attributes.Request.Http.Method = tt.Method
		testutil.Must(client.Check(t.Context(), call)) // uses up the limit, if it counts
		wantVerdict(t, client, call, tt.Status, "")
	}
}

func TestAccessLog(t *testing.T) {
	log, config := ft.OpenAccessLog(t), ft.ShopConfig()
	config.AccessLog = log.Log
	service := start(t, config)
	wantVerdict(t, service, envoyCall(false, "203.0.113.9", "/a?hush", "User-Agent: bot"), http.StatusForbidden, "scanner")
	log.Want(t, `{"listener":"check","client":"203.0.113.9","method":"GET","path":"/a","status":403,"verdict":"denied","user_agent":"bot"}`)
	wantVerdict(t, service, &authv3.CheckRequest{}, http.StatusBadRequest, "source.address")
	log.Want(t, `{"client":"127.0.0.1","status":400,"verdict":"rejected"}`)
}

func TestEnvoy_BlockPage(t *testing.T) {
	client := start(t, ft.PageConfig())
	testutil.Must(client.Check(t.Context(), envoyCall(false, "192.0.2.1", "/"))) // uses up the limit
	for source, status := range map[string]int{"203.0.113.5": 403, "192.0.2.1": 429} {
		for _, raw := range []bool{false, true} {
			denied := testutil.Must(client.Check(t.Context(), envoyCall(raw, source, "/", ft.BrowserAccept))).GetDeniedResponse()
			ft.Equal(t, "status", int(denied.GetStatus().GetCode()), status)
			ft.WantPage(t, denied.GetBody(), source)
			ft.Equal(t, "says that it is HTML", strings.Contains(denied.String(), "text/html"), true)
		}
	}
}
