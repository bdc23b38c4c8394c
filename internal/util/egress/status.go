package egress

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const maxRetryAfter = 24 * time.Hour

// A StatusError is a response with an unexpected HTTP status.
type StatusError struct {
	Code       int
	RetryAfter time.Duration // 0 if the server named none
}

// NewStatusError describes resp.
func NewStatusError(resp *http.Response) *StatusError {
	return &StatusError{resp.StatusCode, parseRetryAfter(resp.Header, time.Now())}
}

func (e *StatusError) Error() string {
	return strings.TrimSpace(fmt.Sprintf("the server answered %d %s", e.Code, http.StatusText(e.Code)))
}

// parseRetryAfter returns the delay that a Retry-After header asks for, or 0.
func parseRetryAfter(h http.Header, now time.Time) time.Duration {
	text := h.Get("Retry-After")
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	until, err := http.ParseTime(text)
	if err != nil {
		return 0
	}
	if serverTime, err := http.ParseTime(h.Get("Date")); err == nil {
		now = serverTime
	}
	return min(max(until.Sub(now), 0), maxRetryAfter)
}
