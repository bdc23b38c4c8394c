// Package http1 answers the simplest HTTP/1.1 requests at little more than the cost of
// reading and writing them. Whatever is not that simple, it leaves to a whole server.
package http1

import (
	"net/http"
	"net/textproto"
	"net/url"
	"strings"
	"unsafe"

	"golang.org/x/net/http/httpguts"
)

const maxFields = 64

// A Head is a GET or HEAD request for a path, with one Host and no body. Its strings point
// into the bytes that it was parsed from.
type Head struct {
	Method, Target, Host string
	Close                bool // the client asked to end the connection

	fields []field // all but Host
	lines  []string
}

type field struct{ name, value string }

// Parse reports whether b is exactly one such request, which net/http would read alike.
func (h *Head) Parse(b []byte) bool {
	*h = Head{fields: h.fields[:0], lines: h.lines}
	line, rest, _ := strings.Cut(unsafe.String(unsafe.SliceData(b), len(b)), "\n")
	line, ok := strings.CutSuffix(line, " HTTP/1.1\r")
	h.Method, h.Target, _ = strings.Cut(line, " ")
	if !ok || h.Method != http.MethodGet && h.Method != http.MethodHead || !isPath(h.Target) {
		return false
	}
	for rest != "\r\n" {
		line, rest, _ = strings.Cut(rest, "\n")
		line, ok = strings.CutSuffix(line, "\r")
		name, value, found := strings.Cut(line, ":")
		if !ok || !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) || !h.add(name, textproto.TrimString(value)) {
			return false
		}
	}
	return h.Host != ""
}

func isPath(target string) bool {
	for i := range len(target) {
		if target[i] <= ' ' || target[i] > '~' {
			return false
		}
	}
	path, _, _ := strings.Cut(target, "?")
	_, err := url.PathUnescape(path)
	return strings.HasPrefix(path, "/") && err == nil
}

// add takes a field, unless that makes the request more than simple.
func (h *Head) add(name, value string) bool {
	switch {
	case same(name, "Host"):
		first := h.Host == ""
		h.Host = value
		return first && value != "" && httpguts.ValidHostHeader(value)
	case same(name, "Content-Length"), same(name, "Transfer-Encoding"), same(name, "Expect"), len(h.fields) == maxFields:
		return false
	case same(name, "Connection"):
		h.Close = h.Close || httpguts.HeaderValuesContainsToken([]string{value}, "close")
	}
	h.fields = append(h.fields, field{name, value})
	return true
}

func same(a, b string) bool { return len(a) == len(b) && strings.EqualFold(a, b) }

// Values returns each line of a field, in a slice that the next call overwrites.
func (h *Head) Values(name string) []string {
	h.lines = h.lines[:0]
	for _, f := range h.fields {
		if same(f.name, name) {
			h.lines = append(h.lines, f.value)
		}
	}
	return h.lines
}
