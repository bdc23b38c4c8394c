package accesslog

import (
	"cmp"
	"strconv"
	"time"
	"unicode/utf16"
)

// A Format is a way to write entries, named as in --access-log-format. In each, a line is
// printable ASCII whatever the client sent.
type Format string

// The formats.
const (
	JSON     Format = "json"
	Combined Format = "combined"
)

// appendLine appends an entry and a line break, without allocating.
func (f Format) appendLine(b []byte, e *Entry) []byte {
	clean := e.cleaned()
	if f == Combined {
		return appendCombined(b, &clean)
	}
	return appendJSON(b, &clean)
}

// appendJSON leaves out empty fields, but never the status, the bytes or the duration.
func appendJSON(b []byte, e *Entry) []byte {
	key := func(name string) []byte { return append(append(append(b, `,"`...), name...), `":`...) }
	text := func(name, value string) {
		if value != "" {
			b = append(appendJSONText(append(key(name), '"'), value), '"')
		}
	}
	number := func(name string, n uint64) {
		if n != 0 {
			b = strconv.AppendUint(key(name), n, 10)
		}
	}

	b = append(e.Time.UTC().AppendFormat(append(b, `{"time":"`...), "2006-01-02T15:04:05.000Z"), '"')
	text("listener", e.Listener)
	b = append(e.Client.AppendTo(append(key("client"), '"')), '"')
	text("country", e.Country.String())
	number("asn", uint64(e.ASN))
	text("method", e.Method)
	text("host", e.Host)
	text("path", e.Target)
	text("protocol", e.Protocol)
	b = strconv.AppendInt(key("status"), int64(e.Status), 10)
	b = strconv.AppendInt(key("bytes"), e.Bytes, 10)
	b = appendSeconds(key("duration"), e.Duration)
	text("verdict", e.Verdict)
	text("app", e.App)
	text("cause", e.Cause)
	switch {
	case e.Scope.Route != "": // as Scope.String does, without allocating
		b = appendJSONText(append(key("scope"), `"app `...), e.Scope.App)
		b = append(appendJSONText(append(b, " route "...), e.Scope.Route), '"')
	case e.Scope.App != "":
		b = append(appendJSONText(append(key("scope"), `"app `...), e.Scope.App), '"')
	case e.Verdict == "denied" || e.Verdict == "limited":
		text("scope", "global")
	}
	number("rule", e.Rule)
	text("reason", e.Reason)
	text("upstream", e.Upstream)
	if e.UpstreamStatus != 0 {
		number("upstream_status", uint64(e.UpstreamStatus))
		b = appendSeconds(key("upstream_duration"), e.UpstreamDuration)
	}
	text("referer", e.Referer)
	text("user_agent", e.UserAgent)
	return append(b, "}\n"...)
}

// appendCombined appends the combined format of Apache and nginx, and then fields of its
// own, where tools expect a server's additions. The user is left out: people type
// passwords there.
func appendCombined(b []byte, e *Entry) []byte {
	quoted := func(before, value string) []byte {
		return append(appendLogText(append(append(b, before...), '"'), cmp.Or(value, "-"), ' '), '"')
	}
	const afterSpace = ' ' + 1 // a space would add a word to the request line

	b = e.Time.UTC().AppendFormat(append(e.Client.AppendTo(b), " - - ["...), "02/Jan/2006:15:04:05 -0700")
	b = appendLogText(append(b, `] "`...), cmp.Or(e.Method, "-"), afterSpace)
	b = appendLogText(append(b, ' '), cmp.Or(e.Target, "-"), afterSpace)
	b = appendLogText(append(b, ' '), cmp.Or(e.Protocol, "HTTP/1.1"), afterSpace)
	b = strconv.AppendInt(append(b, `" `...), int64(e.Status), 10)
	b = strconv.AppendInt(append(b, ' '), e.Bytes, 10)
	b = quoted(" ", e.Referer)
	b = quoted(" ", e.UserAgent)
	b = append(append(b, " verdict="...), e.Verdict...)
	b = appendSeconds(append(b, " duration="...), e.Duration)
	if e.UpstreamStatus != 0 {
		b = strconv.AppendInt(append(b, " upstream_status="...), int64(e.UpstreamStatus), 10)
	}
	b = appendLogText(append(b, " host="...), cmp.Or(e.Host, "-"), afterSpace)
	return append(b, '\n')
}

func appendSeconds(b []byte, d time.Duration) []byte {
	return strconv.AppendFloat(b, d.Seconds(), 'f', 6, 64)
}

const hex = "0123456789ABCDEF"

func isPlain(c, lowest rune) bool { return lowest <= c && c <= '~' && c != '"' && c != '\\' }

// appendLogText escapes as nginx does, and also any byte below lowest.
func appendLogText(b []byte, s string, lowest rune) []byte {
	for i := range len(s) {
		if c := s[i]; isPlain(rune(c), lowest) {
			b = append(b, c)
		} else {
			b = append(b, '\\', 'x', hex[c>>4], hex[c&15])
		}
	}
	return b
}

// appendJSONText appends the inside of a JSON string. Bytes that are not UTF-8 become U+FFFD.
func appendJSONText(b []byte, s string) []byte {
	for _, c := range s {
		if isPlain(c, ' ') {
			b = append(b, byte(c))
			continue
		}
		for _, unit := range utf16.AppendRune(make([]uint16, 0, 2), c) {
			b = append(b, '\\', 'u', hex[unit>>12], hex[unit>>8&15], hex[unit>>4&15], hex[unit&15])
		}
	}
	return b
}
