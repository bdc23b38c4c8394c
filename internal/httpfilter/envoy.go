package httpfilter

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"strings"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	"github.com/ipf-cluster/ipf/internal/util/connlimit"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Limits on Envoy's calls.
const (
	maxEnvoyMessage = 1 << 20
	maxEnvoyStreams = 1024 // on one connection
)

// envoyAppKey is the context extension that names the application.
const envoyAppKey = "app"

// NewEnvoyServer returns a server for Envoy's ext_authz v3 filter.
func NewEnvoyServer(f *Filter) *grpc.Server {
	server := grpc.NewServer(
		grpc.InTapHandle(limitCall),
		grpc.MaxRecvMsgSize(maxEnvoyMessage),
		grpc.MaxHeaderListSize(maxHeaderBytes),
		grpc.MaxConcurrentStreams(maxEnvoyStreams),
		grpc.ConnectionTimeout(headerTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: idleTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
	)
	authv3.RegisterAuthorizationServer(server, envoyService{filter: f})
	return server
}

// limitCall ends a call whose message never comes, for which gRPC has no limit.
func limitCall(ctx context.Context, _ *tap.Info) (context.Context, error) {
	ctx, cancel := context.WithTimeout(ctx, headerTimeout)
	_ = cancel // the end of the call releases it
	return ctx, nil
}

type envoyService struct {
	authv3.UnimplementedAuthorizationServer
	filter *Filter
}

// Check never returns an error, which Envoy can be set to take for an allow.
func (s envoyService) Check(ctx context.Context, call *authv3.CheckRequest) (*authv3.CheckResponse, error) {
	var caller netip.Addr
	if p, ok := peer.FromContext(ctx); ok {
		caller = netaddr.Canonical(addrPort(p.Addr.String()).Addr())
		place := connlimit.From(p.LocalAddr)
		place.Begin()
		defer place.End()
	}
	req := Request{Context: ctx}
	describe := func() Refusal { return describeEnvoy(&req, call.GetAttributes(), s.filter.config.ClientIP) }
	if r := s.filter.check(caller, &req, describe); r.Status != 0 {
		return envoyDenial(r), nil
	}
	return &authv3.CheckResponse{
		Status: status.New(codes.OK, "").Proto(),
		HttpResponse: &authv3.CheckResponse_OkResponse{
			OkResponse: &authv3.OkHttpResponse{HeadersToRemove: []string{strings.ToLower(headerToken)}},
		},
	}, nil
}

// describeEnvoy fills in req as if Envoy's peer had connected to the proxy.
func describeEnvoy(req *Request, attrs *authv3.AttributeContext, c *ClientIP) Refusal {
	original := attrs.GetRequest().GetHttp()
	source, err := netip.ParseAddr(attrs.GetSource().GetAddress().GetSocketAddress().GetAddress())
	app, hasApp := attrs.GetContextExtensions()[envoyAppKey]
	switch {
	case err != nil:
		return badCheck(http.StatusBadRequest, "source.address is not an IP address")
	case original.GetHost() == "":
		return badCheck(http.StatusBadRequest, "request.http.host is missing")
	case original.GetPath() == "":
		return badCheck(http.StatusBadRequest, "request.http.path is missing")
	case hasApp && app == "":
		return unknownApp(app)
	}
	req.Peer, req.App, req.Headers = source, app, envoyHeaders{original, c.header == headerRealIP}
	req.Host, req.Target = original.GetHost(), judgedTarget(original.GetMethod(), original.GetPath())
	req.Preflight = isPreflight(original.GetMethod(), req.Headers)
	return Refusal{}
}

// envoyHeaders reads both of Envoy's encodings: merged, and raw line by line.
type envoyHeaders struct {
	request *authv3.AttributeContext_HttpRequest
	realIP  bool // --client-ip names X-Real-IP; otherwise it is a client's own, which Envoy lets through
}

func (h envoyHeaders) Values(name string) (lines []string) {
	if name == headerRealIP && !h.realIP {
		return nil
	}
	name = strings.ToLower(name)
	if merged, ok := h.request.GetHeaders()[name]; ok {
		return []string{merged}
	}
	for _, field := range h.request.GetHeaderMap().GetHeaders() {
		if strings.EqualFold(field.GetKey(), name) {
			lines = append(lines, cmp.Or(string(field.GetRawValue()), field.GetValue()))
		}
	}
	return lines
}

// envoyDenial always sets the code, since that alone makes it a denial.
func envoyDenial(r Refusal) *authv3.CheckResponse {
	denied := &authv3.DeniedHttpResponse{
		Status: &typev3.HttpStatus{Code: typev3.StatusCode(r.Status)},
		Body:   string(r.AppendBody(nil)),
	}
	for name, value := range r.Headers() {
		denied.Headers = append(denied.Headers, &corev3.HeaderValueOption{
			Header:       &corev3.HeaderValue{Key: strings.ToLower(name), Value: value},
			AppendAction: corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD,
		})
	}
	code := codes.PermissionDenied
	if r.Status == http.StatusUnauthorized {
		code = codes.Unauthenticated
	}
	return &authv3.CheckResponse{
		Status:       status.New(code, r.detail).Proto(),
		HttpResponse: &authv3.CheckResponse_DeniedResponse{DeniedResponse: denied},
	}
}
