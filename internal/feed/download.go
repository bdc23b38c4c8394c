package feed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/egress"
)

// Timeout is the longest that one download may take.
const Timeout = 10 * time.Minute

const (
	stallTimeout    = 30 * time.Second // without a byte from the publisher
	maxValidatorLen = 256              // a longer ETag is not kept
)

// validators are the ETag and Last-Modified for a conditional request.
type validators struct{ etag, lastModified string }

func (v validators) header() http.Header {
	h := http.Header{}
	if v.etag != "" {
		h.Set("If-None-Match", v.etag)
	}
	if v.lastModified != "" {
		h.Set("If-Modified-Since", v.lastModified)
	}
	return h
}

// A request is what to download, and how.
type request struct {
	egress.Target
	validators validators
}

// errNotModified is a 304 in response to a conditional request.
var errNotModified = errors.New("not modified")

// A downloader is safe for concurrent use.
type downloader struct {
	stall  time.Duration
	client *egress.Client
}

func newDownloader() *downloader {
	return &downloader{stall: stallTimeout, client: egress.NewClient(egress.CheckAddr)}
}

// download passes the body of a 200 to read, and returns its validators.
func (d *downloader) download(ctx context.Context, r request, read func(*body) error) (validators, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, Timeout, fmt.Errorf("the download took more than %s", Timeout))
	defer cancel()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	watchdog := time.AfterFunc(d.stall, func() { abort(fmt.Errorf("the server sent nothing for %s", d.stall)) })
	defer watchdog.Stop()

	resp, err := d.client.Get(ctx, r.Target, r.validators.header())
	if err != nil {
		return validators{}, err
	}
	defer resp.Body.Close()
	watchdog.Stop()
	switch {
	case resp.StatusCode == http.StatusNotModified && r.validators != (validators{}):
		return r.validators, errNotModified
	case resp.StatusCode != http.StatusOK:
		return validators{}, egress.NewStatusError(resp)
	}

	b := &body{resp: resp, watchdog: watchdog, stall: d.stall}
	if err = read(b); b.err != nil { // a read error explains any parse error
		err = fmt.Errorf("the download was cut off after %d bytes: %w", b.size, egress.Cause(ctx, b.err))
	}
	return validators{validator(resp.Header.Get("ETag")), validator(resp.Header.Get("Last-Modified"))}, err
}

// validator returns a header's value if it can be stored and sent back.
func validator(value string) string {
	if len(value) > maxValidatorLen || strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
		return ""
	}
	return value
}

// A body wraps a response's body, and records its size, last byte and read error.
type body struct {
	resp     *http.Response
	watchdog *time.Timer
	stall    time.Duration

	size int64
	last byte
	err  error // other than io.EOF
}

func (b *body) Read(p []byte) (int, error) {
	b.watchdog.Reset(b.stall)
	n, err := b.resp.Body.Read(p)
	b.watchdog.Stop()
	if n > 0 {
		b.size, b.last = b.size+int64(n), p[n-1]
	}
	if err != nil && !errors.Is(err, io.EOF) {
		b.err = err
	}
	return n, err
}

// mayBeTruncated reports whether the body has no stated length and stops within what
// could be an address. Parsing would not notice: 192.0.2.0/24 cut short is
// 192.0.2.0/2, which is valid.
func (b *body) mayBeTruncated() bool {
	r := b.resp
	framed := r.ContentLength >= 0 || len(r.TransferEncoding) > 0 || r.ProtoMajor > 1 || r.Uncompressed
	return !framed && strings.IndexByte("0123456789abcdefABCDEF.:/", b.last) >= 0
}
