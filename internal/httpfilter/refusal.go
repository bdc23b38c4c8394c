package httpfilter

import (
	"encoding/json"
	"iter"
	"net/http"
	"strconv"
	"time"

	"github.com/ipf-cluster/ipf/internal/blockpage"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// A Refusal is a response that ipf gives in the upstream's place.
type Refusal struct {
	Status int    // 0 for no refusal
	Detail string // empty for no body
	Cause  string // follows the detail, if set

	page       string // HTML, sent in place of the detail
	retryAfter int    // seconds, if a later try may succeed
	varies     bool   // Accept chose the body
	badCheck   bool   // the proxy that asked is misconfigured
}

var (
	accessDenied  = Refusal{Status: http.StatusForbidden, Detail: "Access denied"}
	notReady      = Refusal{Status: http.StatusServiceUnavailable, Detail: "This node does not hold the rules yet", retryAfter: 1}
	noPeer        = Refusal{Status: http.StatusInternalServerError, Detail: "The connection has no IP address"}
	unauthorized  = Refusal{Status: http.StatusUnauthorized, Detail: "A user name and password are required"}
	passwordsBusy = Refusal{Status: http.StatusServiceUnavailable, Detail: "Too many passwords are being checked", retryAfter: 1}
)

// TooManyRequests refuses a client over a rate limit, and tells it how long to wait.
func TooManyRequests(wait time.Duration) Refusal {
	return Refusal{Status: http.StatusTooManyRequests, Detail: "Too many requests", retryAfter: max(wholeSeconds(wait), 1)}
}

// wholeSeconds rounds up.
func wholeSeconds(d time.Duration) int { return int((d + time.Second - 1) / time.Second) }

func denial(step policy.Step) Refusal {
	r := accessDenied
	if step.Policy.DenyBody == policy.BodyEmpty {
		r.Detail = ""
	}
	if step.Policy.DenyBody == policy.BodyReason {
		r.Cause = step.Reason()
	}
	return r
}

// BadRequest refuses a malformed request.
func BadRequest(err error) Refusal {
	return Refusal{Status: http.StatusBadRequest, Detail: "Bad request", Cause: err.Error()}
}

// BadCheck refuses a check that a well-configured proxy would not have sent.
func BadCheck(status int, cause string) Refusal {
	return Refusal{Status: status, Detail: "Bad check request", Cause: cause, badCheck: true}
}

// UnknownApp refuses a check for an application that does not exist. The status is not
// 404, which would tell visitors and crawlers that the site is gone.
func UnknownApp(name string) Refusal {
	return BadCheck(http.StatusInternalServerError, "there is no application "+strconv.Quote(Truncate(name)))
}

// Headers yields the name and value of each header but Content-Length.
func (r Refusal) Headers() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		more := yield("Cache-Control", "no-store") && yield("X-Content-Type-Options", "nosniff")
		if more && r.page != "" {
			more = yield("Content-Type", "text/html; charset=utf-8") && yield("Content-Security-Policy", blockpage.ContentSecurityPolicy)
		} else if more && r.Detail != "" {
			more = yield("Content-Type", "application/json")
		}
		if more && r.varies {
			more = yield("Vary", "Accept")
		}
		if more && r.Status == http.StatusUnauthorized {
			more = yield("WWW-Authenticate", `Basic realm="restricted", charset="UTF-8"`)
		}
		if more && r.retryAfter > 0 {
			yield("Retry-After", strconv.Itoa(r.retryAfter))
		}
	}
}

// AppendHead appends an HTTP/1.1 status line and the headers, without the end of the last
// line. It also returns the length of the body. The zero Refusal has only a Content-Length.
func (r Refusal) AppendHead(b []byte, status int) (_ []byte, length int) {
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(status), 10)
	b = append(append(b, ' '), http.StatusText(status)...)
	length = len(r.AppendBody(b)) - len(b)
	b = strconv.AppendInt(append(b, "\r\nContent-Length: "...), int64(length), 10)
	if r.Status != 0 {
		for name, value := range r.Headers() {
			b = append(append(append(append(b, "\r\n"...), name...), ": "...), value...)
		}
	}
	return b, length
}

// AppendBody appends the body, which is {"detail":"..."}, a page or nothing.
func (r Refusal) AppendBody(b []byte) []byte {
	if r.page != "" {
		return append(b, r.page...)
	}
	if r.Detail == "" {
		return b
	}
	b = appendEscaped(append(b, `{"detail":"`...), r.Detail)
	if r.Cause != "" {
		b = appendEscaped(append(b, ": "...), r.Cause)
	}
	return append(b, `"}`...)
}

// AppendBodyLine appends the body as a header's value. A page's line breaks and other
// control characters become spaces; JSON has none.
func (r Refusal) AppendBodyLine(b []byte) []byte {
	start := len(b)
	b = r.AppendBody(b)
	for i, c := range b[start : start+len(r.page)] {
		if c < ' ' || c == 0x7f {
			b[start+i] = ' '
		}
	}
	return b
}

// appendEscaped appends s as the inside of a JSON string.
func appendEscaped(b []byte, s string) []byte {
	for i := range len(s) {
		if c := s[i]; c < ' ' || c > '~' || c == '"' || c == '\\' || c == '<' || c == '>' || c == '&' {
			quoted, _ := json.Marshal(s) // a string cannot fail
			return append(b, quoted[1:len(quoted)-1]...)
		}
	}
	return append(b, s...)
}
