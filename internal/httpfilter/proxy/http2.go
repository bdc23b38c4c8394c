package proxy

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"
)

// Limits on one HTTP/2 connection.
const (
	maxStreams    = 128
	maxFrameBytes = 16 << 10
	// Request bytes that upstreams have yet to take. A stream gets only a part,
	// so that one slow upstream does not stop the connection's other uploads.
	streamWindow = 256 << 10
	connWindow   = 8 * streamWindow
)

var http2Config = http.HTTP2Config{
	MaxConcurrentStreams:          maxStreams,
	MaxReadFrameSize:              maxFrameBytes,
	MaxReceiveBufferPerStream:     streamWindow,
	MaxReceiveBufferPerConnection: connWindow,
}

// isStream reports whether w answers an HTTP/2 stream. The request cannot tell,
// since "PRI * HTTP/2.0" also arrives by HTTP/1.
func isStream(w http.ResponseWriter) bool {
	_, ownsConn := w.(http.Hijacker)
	return !ownsConn
}

// checkStream refuses requests that net/http accepts only over HTTP/2, and that would be
// invalid or mean something else in the HTTP/1.1 sent upstream.
func checkStream(r *http.Request) error {
	if !httpguts.ValidHeaderFieldName(r.Method) { // both are tokens
		return errors.New("the method is malformed")
	}
	if path := r.RequestURI; path != "*" && !strings.HasPrefix(path, "/") || strings.Contains(path, " ") {
		return errors.New(":path must start with a slash and hold no space")
	}
	if hosts := r.Header["Host"]; len(hosts) > 1 || len(hosts) == 1 && !strings.EqualFold(hosts[0], r.Host) {
		return errors.New("a Host header must appear once and agree with :authority")
	}
	for _, text := range r.Header["Content-Length"] {
		if n, err := strconv.ParseUint(text, 10, 63); err != nil || int64(n) != r.ContentLength {
			return errors.New("the Content-Length is not the length of the body")
		}
	}
	return nil
}

// A streamWriter resets a stream whose client stops reading the response. A
// [timeoutConn] cannot detect that, because flow control keeps the bytes from the
// socket.
//
// Calls must not overlap. It uses a timer because a write deadline set on a stream that
// has just ended would keep the stream in memory until the deadline.
type streamWriter struct {
	http.ResponseWriter
	stall    time.Duration
	buffered bool // a write may be waiting for a flush

	mu       sync.Mutex
	watchdog *time.Timer
	writing  bool // the handler is still running, so ResponseWriter is valid
}

func (w *streamWriter) Write(p []byte) (int, error) {
	w.watch()
	defer w.unwatch()
	w.buffered = true
	return w.ResponseWriter.Write(p)
}

// FlushError is for [http.ResponseController].
func (w *streamWriter) FlushError() error {
	w.watch()
	defer w.unwatch()
	w.buffered = false
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// finish sends the last bytes, for which net/http would wait without limit.
func (w *streamWriter) finish() {
	if w.buffered {
		_ = w.FlushError() // fails only if the stream is gone
	}
}

func (w *streamWriter) watch() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.writing = true
	if w.watchdog == nil {
		w.watchdog = time.AfterFunc(w.stall, w.reset)
	} else {
		w.watchdog.Reset(w.stall)
	}
}

func (w *streamWriter) unwatch() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.writing = false
	w.watchdog.Stop()
}

func (w *streamWriter) reset() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.writing {
		_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(pastDeadline) // a stream supports it
	}
}
