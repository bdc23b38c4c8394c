// Package rest serves the management API as JSON over HTTP. It only translates:
// roles, validation and results are those of the gRPC service. One table of
// routes yields both the handler and its OpenAPI document.
package rest

import (
	"context"
	"maps"
	"net"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/api"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// Prefix is the path that every route is under.
const Prefix = "/api/v1"

// callTimeout leaves a call time to answer within the listener's write timeout.
const callTimeout = 50 * time.Second

// Headers of this API's own.
const (
	headerCSRF        = "X-IPF-CSRF"
	headerIdempotency = "Idempotency-Key"
	headerIndex       = "X-IPF-Index"
	headerNote        = "X-IPF-Note"
	headerOutcome     = "X-IPF-Outcome"
	headerStale       = "X-IPF-Stale"
)

type server struct {
	service  *api.Service
	sessions sessions
	origins  http.CrossOriginProtection
	exports  chan struct{} // a slot for each export or backup under way
	uploads  chan struct{} // and for each file that is being read
}

// Handler serves every path under [Prefix].
func Handler(service *api.Service) http.Handler {
	s := &server{service: service, exports: make(chan struct{}, maxExports), uploads: make(chan struct{}, maxUploads)}
	resources := map[string]map[string]route{}
	for _, r := range routes() {
		if resources[r.path] == nil {
			resources[r.path] = map[string]route{}
		}
		resources[r.path][r.method] = r
		if r.method == http.MethodGet {
			resources[r.path][http.MethodHead] = r
		}
	}
	mux := http.NewServeMux()
	for path, methods := range resources {
		mux.Handle(Prefix+path, s.resource(methods))
		mux.Handle(Prefix+path+"/{$}", s.resource(methods)) // scripts do not follow redirects
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		writeError(w, r, status.Errorf(codes.NotFound, "there is no route %.120q; %s/openapi.json lists them", r.URL.Path, Prefix))
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		mux.ServeHTTP(w, r)
	})
}

// resource serves the routes of one path.
func (s *server) resource(methods map[string]route) http.HandlerFunc {
	allow := strings.Join(slices.Sorted(maps.Keys(methods)), ", ")
	return func(w http.ResponseWriter, r *http.Request) {
		route, ok := methods[r.Method]
		if !ok {
			w.Header().Set("Allow", allow)
			writeError(w, r, &httpError{http.StatusMethodNotAllowed, "this path takes only " + allow})
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), route.timeout)
		defer cancel()
		c := &call{server: s, route: route, ctx: ctx, w: w, r: r, requestID: r.Header.Get(headerIdempotency)}
		err := c.authorize()
		if err == nil {
			if route.rpc != public { // or a caller with no token could hold a busy connection by sending slowly
				local, _ := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
				conn := connlimit.From(local)
				conn.Begin()
				defer conn.End()
			}
			err = route.serve(c)
		}
		if err != nil {
			writeError(w, r, err)
		}
	}
}

// A call is one request to a route.
type call struct {
	*server
	route     route
	ctx       context.Context // for the service
	w         http.ResponseWriter
	r         *http.Request
	requestID string
	members   object // of the body
}

// authorize checks the origin and the token, before the query or the body is read.
func (c *call) authorize() error {
	if c.origins.Check(c.r) != nil {
		return status.Error(codes.PermissionDenied, "requests from another site's pages are refused")
	}
	if c.route.rpc == public {
		return nil
	}
	header, err := c.credentials()
	if err != nil {
		return err
	}
	c.ctx, err = c.service.Authorize(c.ctx, header, c.route.rpc)
	return err
}

// none stands for no parameters, no body or no response.
type none struct{}

// An operation is what a route does, with the types that describe it.
type operation struct {
	params, body, response reflect.Type
	timeout                time.Duration
	serve                  func(*call) error
}

// op makes an operation of f. P is a struct of the path's and the query's
// parameters; the body B and the response A are structs or protobuf messages.
func op[P, B, A any](f func(*call, *P, *B) (*A, error)) operation {
	return operation{reflect.TypeFor[P](), reflect.TypeFor[B](), reflect.TypeFor[A](), callTimeout, func(c *call) error {
		params, body := new(P), new(B)
		if err := c.readParams(params); err != nil {
			return err
		}
		if err := c.readBody(body); err != nil {
			return err
		}
		response, err := f(c, params, body)
		if err != nil {
			return err
		}
		return c.writeResponse(response)
	}}
}

// direct makes an operation of a service method whose request has nothing to fill in.
func direct[Req, Resp any](method func(*api.Service, context.Context, *Req) (*Resp, error)) operation {
	return op(func(c *call, _, _ *none) (*Resp, error) { return method(c.service, c.ctx, new(Req)) })
}
