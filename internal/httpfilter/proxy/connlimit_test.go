package proxy

import (
	"crypto/tls"
	"net/http"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile"
	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// hangingBackend answers nothing until the test ends, and reports each request.
func hangingBackend(t *testing.T) (string, <-chan struct{}) {
	arrived := make(chan struct{}, 100)
	return backend(t, func(_ http.ResponseWriter, r *http.Request) {
		arrived <- struct{}{}
		<-r.Context().Done()
	}), arrived
}

func newPool(slots, perClient int, clients *clientip.Resolver) *connlimit.Pool {
	return connlimit.New(connlimit.Config{Max: slots, PerClient: perClient, Trusted: clients.Trusts, Log: new(ft.LogBuffer).Logger()})
}

func TestConnections_OfTheClientInAProxyHeader(t *testing.T) {
	upstream, arrived := hangingBackend(t)
	config := httpfilter.Config{ClientIP: ft.Trusting("", "127.0.0.0/8"), Upstream: upstream, State: ft.StateOf(ft.Deny(policy.Global, "203.0.113.0/24", ""))}
	r := startOn(t, newPool(3, 1, config.ClientIP).Listen(ft.Listen(t)), config, withProxyProtocol)
	open := func(client string) *ft.RawConn {
		w := r.dial(t)
		w.SendHead(proxyHeader(1, client)+getRoot, anyHost)
		return w
	}
	open("192.0.2.1")
	ft.Await(t, "the first request", arrived)
	open("192.0.2.1").AwaitClose()

	refused := open("203.0.113.1")
	ft.Equal(t, "status", refused.ReadReply().StatusCode, http.StatusForbidden)
	for _, client := range []string{"192.0.2.2", "192.0.2.3"} {
		open(client)
		ft.Await(t, "another client's request", arrived)
	}
	refused.AwaitClose()
}

func TestConnections_AStreamCountsAsOne(t *testing.T) {
	upstream, arrived := hangingBackend(t)
	files := certtest.Write(t, "shop.example")
	options := Options{TLS: certfile.ServerConfig(testutil.Must(certfile.Load(files.Cert, files.Key)))}
	r := startWith(t, newPool(100, 4, &clientip.Resolver{}).Listen(ft.Listen(t)), httpfilter.Config{Upstream: upstream}, options)
	c := r.dialHTTP2(t, &tls.Config{InsecureSkipVerify: true})
	for range 3 {
		c.open()
		ft.Await(t, "a stream", arrived)
	}
	ft.Equal(t, "one too many", c.end(c.open()), "reset")
}

func TestConnections_ToUpstreamsAreBounded(t *testing.T) {
	upstream, arrived := hangingBackend(t)
	r := startWith(t, ft.Listen(t), httpfilter.Config{Upstream: upstream}, Options{MaxUpstreamConns: 1})
	r.dial(t).SendHead(getRoot, anyHost)
	ft.Await(t, "the first request", arrived)
	ft.Equal(t, "status", r.ask(t, getRoot, anyHost).StatusCode, http.StatusBadGateway)
}
