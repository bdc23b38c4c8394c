package proxy

import (
	"context"
	"net/http"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/httpfilter/http1"
)

// denyFirst answers a plain connection's requests for as long as the rules deny them, which
// nearly doubles the rate of refusals. It leaves the first other request unread and uncounted, and
// net/http has the connection from then on. So it can never allow one.
func (p *Proxy) denyFirst(c *handshakeConn, o origin) {
	socket, ok := c.Conn.(syscall.Conn)
	if !ok {
		return
	}
	peer, stop := clientip.Peer(o.remote.String()), func() bool { return true }
	denied := false
	loop := http1.Loop{Conn: c.timeoutConn, Socket: socket, Idle: p.server.IdleTimeout, Stall: p.timeouts.stall}
	loop.Answer = func(b []byte, h *http1.Head) ([]byte, bool) {
		if p.options.HTTPS != nil {
			if _, ok := p.options.HTTPS.AnswerChallenge(h.Host, h.Target); ok {
				return nil, false
			}
		}
		entry := p.filter.BeginEntry("proxy", peer)
		refusal := p.filter.Deny(entry, &httpfilter.Request{Peer: peer, Method: h.Method, Host: h.Host, Target: h.Target, Headers: h})
		if refusal.Status == 0 {
			return nil, false
		}
		if !denied { // the connection is idle between requests, which net/http's Shutdown cannot know
			denied, stop = true, context.AfterFunc(p.accepting, func() { _ = c.Close() })
		}
		c.slot.Begin()
		defer c.slot.End()
		c.slot.SetRefused(!p.filter.ClientIP().Trusts(peer))

		b, length := refusal.AppendHead(b, refusal.Status)
		b = time.Now().UTC().AppendFormat(append(b, "\r\nDate: "...), http.TimeFormat)
		if h.Close {
			b = append(b, "\r\nConnection: close"...)
		}
		if b = append(b, "\r\n\r\n"...); h.Method == http.MethodHead {
			length = 0
		} else {
			b = refusal.AppendBody(b)
		}
		if entry != nil {
			entry.Method, entry.Host, entry.Target, entry.Protocol = h.Method, h.Host, h.Target, "HTTP/1.1"
			entry.Status, entry.Bytes = refusal.Status, int64(length)
			p.filter.EndEntry(entry, h)
		}
		return b, h.Close
	}
	open := false
	defer func() {
		if cause := recover(); cause != nil { // net/http has not begun to, this early
			p.server.ErrorLog.Printf("panic serving %v: %v\n%s", o.remote, cause, debug.Stack())
		}
		c.failed = !stop() || !open
	}()
	if c.unread, open = loop.Serve(c.unread); denied { // or else these are the bytes that the handshake read
		c.slot.Received(len(c.unread))
	}
}
