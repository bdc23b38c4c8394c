package httpfilter

import (
	"crypto/tls"
	"net/http"
	"testing"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/certfile"
	"github.com/ipf-cluster/ipf/internal/util/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// heldUpstream answers nothing until the test ends, and reports each request.
func heldUpstream(t *testing.T) (string, <-chan struct{}) {
	arrived := make(chan struct{}, 100)
	return backend(t, func(_ http.ResponseWriter, r *http.Request) {
		arrived <- struct{}{}
		<-r.Context().Done()
	}), arrived
}

func newPool(places, perClient int, clients *ClientIP) *connlimit.Pool {
	return connlimit.New(connlimit.Config{Max: places, PerClient: perClient, Trusted: clients.Trusts, Log: new(logBuffer).logger()})
}

func TestConnections_OfTheClientInAProxyHeader(t *testing.T) {
	upstream, arrived := heldUpstream(t)
	config := Config{ClientIP: trusting("", "127.0.0.0/8"), Upstream: upstream, State: stateOf(deny(policy.Global, "203.0.113.0/24", ""))}
	r := startOn(t, newPool(3, 1, config.ClientIP).Listen(listen(t)), config, withProxyProtocol)
	open := func(client string) *wire {
		w := r.dial(t)
		w.head(proxyHeader(1, client)+getRoot, anyHost)
		return w
	}
	open("192.0.2.1")
	await(t, "the first request", arrived)
	open("192.0.2.1").awaitClose()

	refused := open("203.0.113.1")
	equal(t, "status", refused.reply().StatusCode, http.StatusForbidden)
	for _, client := range []string{"192.0.2.2", "192.0.2.3"} {
		open(client)
		await(t, "another client's request", arrived)
	}
	refused.awaitClose()
}

func TestConnections_AStreamCountsAsOne(t *testing.T) {
	upstream, arrived := heldUpstream(t)
	files := certtest.Write(t, "shop.example")
	options := ProxyOptions{TLS: certfile.ServerConfig(must(certfile.Load(files.Cert, files.Key)))}
	r := startWith(t, newPool(100, 4, &ClientIP{}).Listen(listen(t)), Config{Upstream: upstream}, options)
	c := r.dialHTTP2(t, &tls.Config{InsecureSkipVerify: true})
	for range 3 {
		c.open()
		await(t, "a stream", arrived)
	}
	equal(t, "one too many", c.end(c.open()), "reset")
}

func TestConnections_ToUpstreamsAreBounded(t *testing.T) {
	upstream, arrived := heldUpstream(t)
	r := startWith(t, listen(t), Config{Upstream: upstream}, ProxyOptions{MaxUpstreamConns: 1})
	r.dial(t).head(getRoot, anyHost)
	await(t, "the first request", arrived)
	equal(t, "status", r.ask(t, getRoot, anyHost).StatusCode, http.StatusBadGateway)
}
