package check

import (
	"bufio"
	"errors"
	"net/http"
	"net/netip"
	"strconv"
	"sync"
	"unsafe"

	"github.com/valyala/fasthttp"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
)

// The real status and body of a refusal, for a proxy that accepts only 401 and 403.
const (
	headerStatus = "X-Ipf-Status"
	headerBody   = "X-Ipf-Body"
)

// A requestBuffer holds one check and its response, and is that check's
// [clientip.Headers]. Buffers are pooled, so an idle connection has none.
type requestBuffer struct {
	reader  *bufio.Reader
	request fasthttp.Request
	lines   []string
	answer  []byte
}

var requestBuffers = sync.Pool{New: func() any { return &requestBuffer{reader: bufio.NewReaderSize(nil, httpfilter.MaxHeaderBytes)} }}

func (buf *requestBuffer) readHead() error { return buf.request.Header.Read(buf.reader) }

func (buf *requestBuffer) readBody() error {
	const parseForms = false
	return buf.request.ContinueReadBody(buf.reader, maxBody, parseForms)
}

// unreadable is the refusal for an error in reading a check.
func unreadable(err error) httpfilter.Refusal {
	if _, tooLarge := errors.AsType[*fasthttp.ErrSmallBuffer](err); tooLarge {
		return httpfilter.BadCheck(http.StatusRequestHeaderFieldsTooLarge, "the headers are too large")
	} else if errors.Is(err, fasthttp.ErrBodyTooLarge) {
		return httpfilter.BadCheck(http.StatusRequestEntityTooLarge, "a check needs no body, and this one is too large")
	}
	return httpfilter.BadCheck(http.StatusBadRequest, "not a complete, well-formed HTTP/1 request")
}

// Values returns a slice that the next call overwrites.
func (buf *requestBuffer) Values(name string) []string {
	buf.lines = buf.lines[:0]
	for _, line := range buf.request.Header.PeekAll(name) {
		buf.lines = append(buf.lines, unsafeString(line))
	}
	return buf.lines
}

// unsafeString does not copy, so the result is valid only until the buffer's next check.
func unsafeString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// responseOptions say how to write a response for one caller.
type responseOptions struct{ only403, noBody, closing, http10 bool }

// judge returns the verdict on a check, and sets the options that depend on its dialect.
func (s *Server) judge(caller netip.Addr, target string, h clientip.Headers, options *responseOptions) httpfilter.Refusal {
	// The target is taken as it was sent. Resolved, a stray ".." could drop the application.
	dialect, app := parseCheckURL(target)
	if dialect == nil {
		s.filter.LogBadCheck(caller, noEndpoint.Cause)
		return noEndpoint
	}
	options.only403 = dialect.only403
	req := httpfilter.Request{Peer: caller, Headers: h, App: app, Context: s.running}
	return s.filter.Check(caller, &req, func() httpfilter.Refusal { return dialect.describe(&req, s.filter.ClientIP()) })
}

// appendResponse appends a whole response. It has no date: the proxy that asked
// adds its own.
func appendResponse(b []byte, r httpfilter.Refusal, options responseOptions) []byte {
	status := r.Status
	if status == 0 {
		status = http.StatusOK
	} else if options.only403 && status != http.StatusUnauthorized {
		status = http.StatusForbidden
	}
	b, length := r.AppendHead(b, status)
	field := func(name string) []byte { return append(append(append(b, "\r\n"...), name...), ": "...) }
	if r.Status != 0 && options.only403 {
		b = strconv.AppendInt(field(headerStatus), int64(r.Status), 10)
	}
	if length > 0 && options.only403 {
		b = r.AppendBodyLine(field(headerBody))
	}
	if options.closing {
		b = append(field("Connection"), "close"...)
	} else if options.http10 {
		b = append(field("Connection"), "keep-alive"...)
	}
	if b = append(b, "\r\n\r\n"...); !options.noBody {
		b = r.AppendBody(b)
	}
	return b
}
