package proxy

import (
	"context"
	"io"
	"maps"
	"net/http"
	"net/textproto"
	"slices"
	"strings"
	"sync"

	"golang.org/x/net/http/httpguts"
)

// hopByHop are the headers that concern one connection, as [httputil.ReverseProxy] has them.
var hopByHop = []string{"Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authorization", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade"}

func removeHopByHop(h http.Header) {
	for _, line := range h["Connection"] {
		for name := range strings.SplitSeq(line, ",") {
			h.Del(textproto.TrimString(name))
		}
	}
	for _, name := range hopByHop {
		delete(h, name)
	}
}

// directHost returns the upstream's host if the request is one for [exchange.forwardDirect]:
// it goes over plain HTTP/1.1, is all in its head, and may be sent twice.
func (x *exchange) directHost() (string, bool) {
	host, plain := strings.CutPrefix(x.outcome.Upstream, "http://")
	r := x.r
	return host, plain && !x.proxy.neverDirect && x.body == nil && (r.Method == http.MethodGet || r.Method == http.MethodHead) &&
		r.Header["Upgrade"] == nil && r.Header["Expect"] == nil && r.Header["Te"] == nil &&
		!strings.ContainsFunc(x.target, func(c rune) bool { return c <= ' ' || c == 0x7f })
}

// forwardDirect does what net/http's reverse proxy and client would, in this goroutine and with
// fewer copies. That raises the rate of such requests by a third.
func (x *exchange) forwardDirect(host string) {
	buf := copyBuffers.Get()
	defer copyBuffers.Put(buf)
	request, upstreams, ctx := x.appendRequest(buf[:0]), x.proxy.upstreams, x.r.Context()
	try := func() (again bool, err error) {
		c, err := upstreams.direct.get(ctx, host)
		if err != nil {
			return false, err
		}
		stop, reusable := context.AfterFunc(ctx, func() { _ = c.Close() }), false
		defer func() {
			if !stop() || !reusable || !upstreams.direct.put(c) {
				_ = c.Close()
			}
		}()
		if err := c.send(request, upstreams.timeout); err != nil {
			// The upstream may have closed an idle connection just as it was taken.
			return c.reused() && !isTimeout(err) && ctx.Err() == nil, err
		}
		res, err := x.relayHead(c)
		if err == nil {
			x.relayBody(c, res, buf)
			reusable = !res.Close && c.in.Buffered() == 0
		}
		return false, err
	}
	again, err := try()
	for again {
		again, err = try()
	}
	if err != nil {
		x.fail(x.w, x.r, err)
	}
}

// maxPooledHeaders keeps large maps out of headerMaps. A map never shrinks, so later requests would pay for one.
const maxPooledHeaders = 64

// headerMaps saves a seventh of a request's garbage.
var headerMaps = sync.Pool{New: func() any { return http.Header{} }}

// appendRequest appends the request for the upstream. net/http has checked its names and values.
func (x *exchange) appendRequest(b []byte) []byte {
	h := headerMaps.Get().(http.Header)
	if len(x.r.Header) <= maxPooledHeaders {
		defer headerMaps.Put(h)
		defer clear(h)
	}
	maps.Copy(h, x.r.Header)
	removeHopByHop(h)
	x.setForwarding(h)
	field := func(name, value string) {
		b = append(append(append(append(b, name...), ": "...), textproto.TrimString(value)...), "\r\n"...)
	}
	b = append(append(append(append(b, x.r.Method...), ' '), x.target...), " HTTP/1.1\r\n"...)
	field("Host", x.host)
	if agent := h.Get("User-Agent"); agent != "" {
		field("User-Agent", agent)
	}
	names := make([]string, 0, 32)
	for name := range h {
		if name != "Host" && name != "User-Agent" && name != "Content-Length" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	for _, name := range names {
		for _, value := range h[name] {
			field(name, value)
		}
	}
	return append(b, "\r\n"...)
}

// relayHead passes on the heads of the upstream's responses, and returns the final one.
func (x *exchange) relayHead(c *upstreamConn) (*http.Response, error) {
	for h := x.w.Header(); ; clear(h) {
		res, final, err := c.receive(x.r)
		if err == nil && final {
			removeHopByHop(res.Header)
			err = x.receive(res)
		}
		if err != nil {
			return nil, err
		}
		maps.Copy(h, res.Header)
		if len(res.Trailer) > 0 && final {
			h["Trailer"] = []string{strings.Join(slices.Sorted(maps.Keys(res.Trailer)), ", ")}
		}
		if x.w.WriteHeader(res.StatusCode); final {
			return res, nil
		}
	}
}

// relayBody passes on the body and its trailers. The client has all so far whenever the upstream
// must be waited for. If either fails, the client's connection or stream is reset.
func (x *exchange) relayBody(c *upstreamConn, res *http.Response, buf []byte) {
	w := http.NewResponseController(x.w)
	for empty := res.ContentLength == 0 || res.Request.Method == http.MethodHead; !empty; {
		if res.ContentLength < 0 || c.in.Buffered() == 0 {
			_ = w.Flush() // if it fails, so does writing
		}
		n, err := res.Body.Read(buf)
		if n > 0 {
			if _, err := x.w.Write(buf[:n]); err != nil {
				panic(http.ErrAbortHandler)
			}
		}
		if empty = err == io.EOF; err != nil && !empty {
			if x.r.Context().Err() == nil {
				x.logFailure(err)
			}
			panic(http.ErrAbortHandler)
		}
	}
	for name, values := range res.Trailer {
		if len(values) > 0 && httpguts.ValidTrailerHeader(name) { // an HTTP/2 stream would never end after an empty one
			x.w.Header()[http.TrailerPrefix+name] = values
		}
	}
}
