package proxy

import (
	"crypto/tls"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// HTTPS is a second listener's certificates.
type HTTPS interface {
	TLSConfig() *tls.Config
	// Serves reports whether there is a certificate for a request's host.
	Serves(host string) bool
	// AnswerChallenge returns the body for a request, if that is a CA's challenge.
	AnswerChallenge(host, target string) (string, bool)
}

// withHTTP returns a copy of config that offers HTTP/2 and HTTP/1.1 first.
func withHTTP(config *tls.Config) *tls.Config {
	config = config.Clone()
	config.NextProtos = slices.Concat([]string{"h2", "http/1.1"}, config.NextProtos)
	return config
}

// ServeHTTPS is [Proxy.Serve] for the listener of [Options.HTTPS].
func (p *Proxy) ServeHTTPS(l net.Listener) error {
	p.httpsPort.Store(uint32(portOf(l.Addr())))
	return p.serve(listener{l, p, withHTTP(p.options.HTTPS.TLSConfig())})
}

func portOf(addr net.Addr) uint16 {
	at, _ := netip.ParseAddrPort(addr.String()) // a TCP address always parses
	return at.Port()
}

// answerChallenge answers a CA, which no rule may keep out, and reports whether it did.
func (x *exchange) answerChallenge() bool {
	body, ok := x.proxy.options.HTTPS.AnswerChallenge(x.host, x.target)
	if ok {
		x.w.Header().Set("Content-Type", "text/plain")
		if x.entry != nil {
			x.entry.Verdict, x.entry.Cause = "allowed", "challenge"
		}
		x.answer(http.StatusOK, []byte(body))
	}
	return ok
}

// needsHTTPS reports whether the client used plain HTTP for a host that has a certificate.
func (x *exchange) needsHTTPS() bool {
	// A proxy in front that has ended TLS itself would be sent round in circles.
	proto, _, _ := strings.Cut(x.r.Header.Get("X-Forwarded-Proto"), ",")
	viaTLS := strings.EqualFold(strings.TrimSpace(proto), "https") && x.proxy.filter.ClientIP().Trusts(x.peer)
	return !x.origin.secure && !viaTLS && x.target != "*" && x.proxy.options.HTTPS.Serves(x.host)
}

// redirect sends the client to the HTTPS listener's port. But if port 80 is translated to reach
// this listener, so must 443 be.
func (x *exchange) redirect() {
	host, asked, err := net.SplitHostPort(x.host)
	if err != nil {
		host, asked = strings.Trim(x.host, "[]"), "80"
	}
	port := strconv.Itoa(int(x.proxy.httpsPort.Load()))
	if asked == "80" && portOf(x.origin.socket) != 80 {
		port = "443"
	}
	x.w.Header().Set("Location", "https://"+strings.TrimSuffix(net.JoinHostPort(host, port), ":443")+x.target)
	x.answer(http.StatusPermanentRedirect, nil)
}
