// Package extauthz serves Envoy's ext_authz v3 gRPC API, through which Envoy asks
// whether to let a request through.
package extauthz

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

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// Limits on Envoy's calls.
const (
	maxMessage = 1 << 20
	maxStreams = 1024 // on one connection
)

// appKey is the context extension that names the application.
const appKey = "app"

// New returns a server for Envoy's ext_authz v3 filter.
func New(f *httpfilter.Filter) *grpc.Server {
	server := grpc.NewServer(
		grpc.InTapHandle(withCallTimeout),
		grpc.MaxRecvMsgSize(maxMessage),
		grpc.MaxHeaderListSize(httpfilter.MaxHeaderBytes),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.ConnectionTimeout(httpfilter.HeaderTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: httpfilter.IdleTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
	)
	authv3.RegisterAuthorizationServer(server, service{filter: f})
	return server
}

// withCallTimeout ends a call whose message never comes, for which gRPC has no limit.
func withCallTimeout(ctx context.Context, _ *tap.Info) (context.Context, error) {
	ctx, cancel := context.WithTimeout(ctx, httpfilter.HeaderTimeout)
	_ = cancel // the end of the call releases it
	return ctx, nil
}

type service struct {
	authv3.UnimplementedAuthorizationServer
	filter *httpfilter.Filter
}

// Check never returns an error, because Envoy can be configured to allow on errors.
func (s service) Check(ctx context.Context, call *authv3.CheckRequest) (*authv3.CheckResponse, error) {
	var caller netip.Addr
	if p, ok := peer.FromContext(ctx); ok {
		caller = clientip.Peer(p.Addr.String())
		slot := connlimit.From(p.LocalAddr)
		slot.Begin()
		defer slot.End()
	}
	req := httpfilter.Request{Context: ctx}
	describe := func() httpfilter.Refusal { return describeRequest(&req, call.GetAttributes(), s.filter.ClientIP()) }
	if r := s.filter.Check(caller, &req, describe); r.Status != 0 {
		return deniedResponse(r), nil
	}
	return &authv3.CheckResponse{
		Status: status.New(codes.OK, "").Proto(),
		HttpResponse: &authv3.CheckResponse_OkResponse{
			OkResponse: &authv3.OkHttpResponse{HeadersToRemove: []string{strings.ToLower(clientip.HeaderToken)}},
		},
	}, nil
}

// describeRequest fills in req as if Envoy's peer had connected to the proxy.
func describeRequest(req *httpfilter.Request, attrs *authv3.AttributeContext, c *clientip.Resolver) httpfilter.Refusal {
	original := attrs.GetRequest().GetHttp()
	source, err := netip.ParseAddr(attrs.GetSource().GetAddress().GetSocketAddress().GetAddress())
	app, hasApp := attrs.GetContextExtensions()[appKey]
	switch {
	case err != nil:
		return httpfilter.BadCheck(http.StatusBadRequest, "source.address is not an IP address")
	case original.GetHost() == "":
		return httpfilter.BadCheck(http.StatusBadRequest, "request.http.host is missing")
	case original.GetPath() == "":
		return httpfilter.BadCheck(http.StatusBadRequest, "request.http.path is missing")
	case hasApp && app == "":
		return httpfilter.UnknownApp(app)
	}
	req.Peer, req.App, req.Headers = source, app, requestHeaders{original, c.Header() == clientip.HeaderRealIP}
	req.Host = original.GetHost()
	req.SetTarget(original.GetMethod(), original.GetPath())
	return httpfilter.Refusal{}
}

// requestHeaders reads both of Envoy's encodings: merged, and raw line by line.
type requestHeaders struct {
	request *authv3.AttributeContext_HttpRequest
	realIP  bool // --client-ip names X-Real-IP; otherwise it is a client's own, which Envoy lets through
}

func (h requestHeaders) Values(name string) (lines []string) {
	if name == clientip.HeaderRealIP && !h.realIP {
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

// deniedResponse always sets a gRPC code, since Envoy decides by that alone.
func deniedResponse(r httpfilter.Refusal) *authv3.CheckResponse {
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
		Status:       status.New(code, r.Detail).Proto(),
		HttpResponse: &authv3.CheckResponse_DeniedResponse{DeniedResponse: denied},
	}
}
