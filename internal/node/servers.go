package node

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"

	"github.com/ipf-cluster/ipf/internal/api"
	"github.com/ipf-cluster/ipf/internal/api/console"
	"github.com/ipf-cluster/ipf/internal/api/rest"
	"github.com/ipf-cluster/ipf/internal/format/certfile"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/check"
	"github.com/ipf-cluster/ipf/internal/httpfilter/extauthz"
	"github.com/ipf-cluster/ipf/internal/httpfilter/proxy"
	"github.com/ipf-cluster/ipf/internal/observe/metrics"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// A server is one listener and what serves it.
type server struct {
	name     string
	endpoint endpoint
	pool     *connlimit.Pool
	serve    func(net.Listener) error
	shutdown func(context.Context) error // drains until the context ends, then closes

	listener net.Listener // once bound
}

// run serves until shutdown, after which the error is nil.
func (s *server) run() error {
	err := s.serve(s.listener)
	if err == nil || errors.Is(err, http.ErrServerClosed) || errors.Is(err, grpc.ErrServerStopped) {
		return nil
	}
	return fmt.Errorf("%s listener: %w", s.name, err)
}

// servers returns the servers that are not turned off.
func (c *config) servers(service *api.Service, probes *health.Server, notReady func() string) []*server {
	c.filter.Limiter, c.filter.Audit, c.filter.Stats = service.Limiter, service.Audit, service.Stats
	c.filter.ClientIP.TrustLists(c.proxyLists, c.filter.State)
	filter := httpfilter.New(c.filter)
	options := c.proxyOptions
	if service.HTTPS != nil {
		options.HTTPS = service.HTTPS
	} else if len(c.proxyCerts) > 0 {
		options.TLS = certfile.ServerConfig(c.proxyCerts...)
	}
	relay, checks := proxy.New(filter, options), check.New(filter)

	var managementTLS *tls.Config
	if c.managementCert != nil {
		managementTLS = certfile.ServerConfig(c.managementCert)
	}

	metricsHandler := metrics.Handler(metrics.Sources{
		Node: service.Node, Ready: func() bool { return notReady() == "" }, Filtering: !c.filter.Disabled, Stats: service.Stats, Audit: service.Audit,
		Limiter: service.Limiter, Counter: c.limiter.Counter, CounterBytes: c.limiterMemory, AccessLog: c.filter.AccessLog, Certificates: service.HTTPS.List,
		Pools: []*connlimit.Pool{c.pools.proxy, c.pools.check, c.pools.envoy, c.pools.admin, c.pools.grpc},
	})
	envoy := extauthz.New(filter)
	all := []*server{
		{name: "proxy", endpoint: c.proxy, pool: c.pools.proxy, serve: relay.Serve, shutdown: relay.Shutdown},
		{name: "https", endpoint: c.https, pool: c.pools.proxy, serve: relay.ServeHTTPS, shutdown: relay.Shutdown},
		{name: "check", endpoint: c.check, pool: c.pools.check, serve: checks.Serve, shutdown: checks.Shutdown},
		grpcServer("envoy", c.envoy, c.pools.envoy, envoy),
		c.ownCert.protect(httpServer("admin", c.admin, c.pools.admin, newAdminServer(service, metricsHandler, notReady, c.log), managementTLS), "http/1.1"),
		c.ownCert.protect(grpcServer("grpc", c.grpc, c.pools.grpc, api.NewGRPCServer(service, probes, managementTLS)), "h2"),
	}
	// The shipped proxy configurations and ipfctl's defaults use loopback, without TLS.
	if at, ok := c.check.loopback(); ok {
		all = append(all, &server{name: "check_local", endpoint: at, pool: c.pools.check, serve: checks.Serve, shutdown: checks.Shutdown})
	}
	if at, ok := c.envoy.loopback(); ok {
		all = append(all, grpcServer("envoy_local", at, c.pools.envoy, envoy))
	}
	if at, ok := c.grpc.loopback(); ok {
		all = append(all, c.ownCert.protect(grpcServer("grpc_local", at, c.pools.grpc, api.NewGRPCServer(service, probes, nil)), "h2"))
	}
	return slices.DeleteFunc(all, func(s *server) bool { return !s.endpoint.addr.IsValid() })
}

func httpServer(name string, at endpoint, pool *connlimit.Pool, s *http.Server, tlsConfig *tls.Config) *server {
	return &server{
		name: name, endpoint: at, pool: pool,
		serve: func(l net.Listener) error {
			if tlsConfig != nil {
				l = tls.NewListener(l, tlsConfig)
			}
			return s.Serve(l)
		},
		shutdown: func(ctx context.Context) error { return errors.Join(s.Shutdown(ctx), s.Close()) },
	}
}

func grpcServer(name string, at endpoint, pool *connlimit.Pool, s *grpc.Server) *server {
	return &server{
		name: name, endpoint: at, pool: pool,
		serve: s.Serve,
		shutdown: func(ctx context.Context) error {
			defer context.AfterFunc(ctx, s.Stop)()
			s.GracefulStop()
			return ctx.Err()
		},
	}
}

// bind opens the servers' listeners and returns those servers, or opens none.
func (c *config) bind(servers []*server) (bound []*server, _ error) {
	for _, s := range servers {
		switch l, err := s.endpoint.listen(); {
		case err == nil:
			s.listener, bound = s.pool.Listen(l), append(bound, s)
		case s.endpoint.optional:
			c.log.Warn("programs on this host must use the address in --bind", "cause", err)
		default:
			return nil, errors.Join(err, unbind(bound))
		}
	}
	return bound, nil
}

func unbind(servers []*server) (err error) {
	for _, s := range servers {
		err = errors.Join(err, s.listener.Close())
	}
	return err
}

// A probeAnswer is the body of /healthz and /readyz.
type probeAnswer struct {
	Status string `json:"status"`
	Reason string `json:"reason,omitempty"`
}

// newAdminServer serves the console, the REST API, the metrics and the probes. notReady
// says why the node should be sent no traffic, or returns "".
func newAdminServer(service *api.Service, metrics http.Handler, notReady func() string, log *slog.Logger) *http.Server {
	answer := func(w http.ResponseWriter, code int, body probeAnswer) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(code)
		_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
	}
	mux := http.NewServeMux()
	mux.Handle("/", console.Handler())
	mux.Handle(rest.Prefix+"/", rest.Handler(service))
	for _, path := range []string{"/healthz", "/health"} {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) { answer(w, http.StatusOK, probeAnswer{Status: "ok"}) })
	}
	mux.Handle("GET /metrics", metrics)
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if reason := notReady(); reason == "" {
			answer(w, http.StatusOK, probeAnswer{Status: "ready"})
		} else {
			answer(w, http.StatusServiceUnavailable, probeAnswer{Status: "not ready", Reason: reason})
		}
	})
	return &http.Server{
		Handler:           mux,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
}
