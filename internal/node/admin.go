package node

import (
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/ipf-cluster/ipf/internal/api"
	"github.com/ipf-cluster/ipf/internal/api/console"
	"github.com/ipf-cluster/ipf/internal/api/rest"
)

// newAdminServer serves the console, the REST API, the metrics and the probes. ready
// says whether the node should be sent traffic.
func newAdminServer(service *api.Service, metrics http.Handler, ready func() bool, log *slog.Logger) *http.Server {
	answer := func(w http.ResponseWriter, code int, status string) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(code)
		fmt.Fprintf(w, "{\"status\":%q}\n", status)
	}
	mux := http.NewServeMux()
	mux.Handle("/", console.Handler())
	mux.Handle(rest.Prefix+"/", rest.Handler(service))
	for _, path := range []string{"/healthz", "/health"} {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) { answer(w, http.StatusOK, "ok") })
	}
	mux.Handle("GET /metrics", metrics)
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if ready() {
			answer(w, http.StatusOK, "ready")
		} else {
			answer(w, http.StatusServiceUnavailable, "not ready")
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
