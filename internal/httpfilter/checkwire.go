package httpfilter

import (
	"bufio"
	"bytes"
	"errors"
	"net/http"
	"net/netip"
	"strconv"
	"sync"
	"unsafe"

	"github.com/valyala/fasthttp"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// What a refusal really is, for a proxy that can only be told 401 or 403.
const (
	headerStatus = "X-Ipf-Status"
	headerBody   = "X-Ipf-Body"
)

// A desk is what it takes to read one check and answer it. It is the [Headers] of
// that check. An idle connection has none.
type desk struct {
	reader  *bufio.Reader
	whole   bytes.Reader
	request fasthttp.Request
	lines   []string
	answer  []byte
	arrived [16 << 10]byte // no more than reader takes at once
}

var desks = sync.Pool{New: func() any { return &desk{reader: bufio.NewReaderSize(nil, maxHeaderBytes)} }}

func (d *desk) readHead() error { return d.request.Header.Read(d.reader) }

func (d *desk) readBody() error {
	const parseForms = false
	return d.request.ContinueReadBody(d.reader, maxCheckBody, parseForms)
}

// readWhole reports whether b is one check, no more and no less.
func (d *desk) readWhole(b []byte) bool {
	d.whole.Reset(b)
	d.reader.Reset(&d.whole)
	return d.readHead() == nil && d.readBody() == nil && d.reader.Buffered() == 0
}

// unreadable is the refusal for an error in reading a check.
func unreadable(err error) Refusal {
	if _, tooLarge := errors.AsType[*fasthttp.ErrSmallBuffer](err); tooLarge {
		return badCheck(http.StatusRequestHeaderFieldsTooLarge, "the headers are too large")
	} else if errors.Is(err, fasthttp.ErrBodyTooLarge) {
		return badCheck(http.StatusRequestEntityTooLarge, "a check needs no body, and this one is too large")
	}
	return badCheck(http.StatusBadRequest, "not a complete, well-formed HTTP/1 request")
}

// Values returns a slice that the next call overwrites.
func (d *desk) Values(name string) []string {
	d.lines = d.lines[:0]
	for _, line := range d.request.Header.PeekAll(name) {
		d.lines = append(d.lines, borrow(line))
	}
	return d.lines
}

// borrow returns b as a string that is valid until the desk reads another check.
func borrow(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// A manner is how a caller is to be answered.
type manner struct{ only403, noBody, closing, http10 bool }

// judge returns the verdict on the check that has been read.
func (d *desk) judge(s *CheckServer, caller netip.Addr) (Refusal, manner) {
	head := &d.request.Header
	how := manner{noBody: head.IsHead(), closing: head.ConnectionClose(), http10: !head.IsHTTP11()}
	// The target is taken as it was sent. Resolved, a stray ".." could drop the application.
	dialect, app := parseCheckURL(borrow(head.RequestURI()))
	if dialect == nil {
		s.filter.logBadCheck(caller, noEndpoint.cause)
		return noEndpoint, how
	}
	how.only403 = dialect.only403
	req := Request{Peer: caller, Headers: d, App: app, Context: s.life}
	return s.filter.check(caller, &req, func() Refusal { return dialect.describe(&req, s.filter.config.ClientIP) }), how
}

// appendAnswer appends a whole response. It has no date: the proxy that asked
// adds its own.
func appendAnswer(b []byte, r Refusal, how manner) []byte {
	status := r.Status
	if status == 0 {
		status = http.StatusOK
	} else if how.only403 && status != http.StatusUnauthorized {
		status = http.StatusForbidden
	}
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(status), 10)
	b = append(append(b, ' '), http.StatusText(status)...)
	field := func(name string) []byte { return append(append(append(b, "\r\n"...), name...), ": "...) }

	body := r.AppendBody(make([]byte, 0, policy.MaxReasonLen+64)) // JSON, so it has no line breaks
	b = strconv.AppendInt(field("Content-Length"), int64(len(body)), 10)
	if r.Status != 0 {
		for name, value := range r.Headers() {
			b = append(field(name), value...)
		}
	}
	if r.Status != 0 && how.only403 {
		b = strconv.AppendInt(field(headerStatus), int64(r.Status), 10)
	}
	if len(body) > 0 && how.only403 {
		b = append(field(headerBody), body...)
	}
	if how.closing {
		b = append(field("Connection"), "close"...)
	} else if how.http10 {
		b = append(field("Connection"), "keep-alive"...)
	}
	if b = append(b, "\r\n\r\n"...); !how.noBody {
		b = append(b, body...)
	}
	return b
}
