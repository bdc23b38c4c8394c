package proxy

import (
	"cmp"
	"io"
	"net/http"
	"time"
)

// statusClientLeft is logged, as by nginx, for a client that left before it had an answer.
const statusClientLeft = 499

// logAccess runs when the handler ends, by a panic too.
func (x *exchange) logAccess() {
	e, r := x.entry, x.r
	e.Method, e.Host, e.Target, e.Protocol = r.Method, x.host, cmp.Or(x.target, r.RequestURI), r.Proto
	e.Status = cmp.Or(e.Status, statusClientLeft)
	if r.Method == http.MethodHead {
		e.Bytes = 0
	}
	x.proxy.filter.EndEntry(e, r.Header)
}

// noteResponse adds the upstream's response to the entry, and counts its body as that is relayed.
func (x *exchange) noteResponse(res *http.Response) {
	e := x.entry
	e.Status, e.UpstreamStatus, e.UpstreamDuration = res.StatusCode, res.StatusCode, time.Since(x.forwarded)
	if res.StatusCode != http.StatusSwitchingProtocols { // a tunnel's body is its connection
		res.Body = countedBody{res.Body, &e.Bytes}
	}
}

type countedBody struct {
	io.ReadCloser
	bytes *int64
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	*b.bytes += int64(n)
	return n, err
}
