package logs

import (
	"cmp"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// parseCaddy reads JSON, or the console's form: time, level, logger, message and JSON, with tabs between.
func parseCaddy(line string, now time.Time) (Event, Result) {
	now = now.UTC() // Caddy's times without a zone are in UTC
	f := splitJSON(line)
	stamp, logger := f.text("ts"), f.text("logger")
	if f == nil {
		columns := strings.SplitN(line, "\t", 5)
		if len(columns) < 3 || parseTime(columns[0], now).IsZero() {
			return Event{}, Unknown
		}
		stamp, logger, f = columns[0], columns[2], splitJSON(columns[len(columns)-1])
	} else if stamp == "" || f.raw("level") == "" && logger == "" {
		return Event{}, Unknown
	}
	if !strings.HasPrefix(logger, "http.log.access") {
		return Event{}, Ignored
	}
	req := splitJSON(f.raw("request"))
	headers := splitJSON(req.raw("headers"))
	status, _ := strconv.Atoi(f.raw("status"))
	return request(Event{
		Time:        parseTime(stamp, now),
		Clients:     caddyClients(req, headers.text("X-Forwarded-For")),
		Method:      req.text("method"),
		Host:        req.text("host"),
		Path:        req.text("uri"),
		Status:      status,
		Credentials: headers.raw("Authorization") != "" || f.text("user_id") != "",
		FetchSite:   headers.text("Sec-Fetch-Site"),
		FetchDest:   headers.text("Sec-Fetch-Dest"),
	})
}

// caddyClients returns a request's chain. When Caddy trusts the peer, its client_ip is by default
// the leftmost entry of X-Forwarded-For, which the client wrote. So the header is believed instead.
func caddyClients(req jsonItems, forwarded string) []netip.Addr {
	peer := cmp.Or(req.text("remote_ip"), req.text("remote_addr"))
	client := parseAddr(req.text("client_ip"))
	if !client.IsValid() || client == parseAddr(peer) {
		return parseChain(forwarded + "," + peer)
	}
	for item := range strings.SplitSeq(forwarded, ",") {
		if parseAddr(item) == client {
			return parseChain(forwarded)
		}
	}
	return []netip.Addr{client}
}
