package logs

import (
	"strconv"
	"strings"
	"time"
)

// afterTime is between a line's time and its request. nginx and Apache escape quotes, so a user name cannot hold it.
const afterTime = `] "`

// parseCombined reads `[VHOST:PORT] CLIENT IDENT USER [TIME] "REQUEST" STATUS SIZE ["REFERER" "AGENT" ...]`.
func parseCombined(line string, now time.Time, traefik bool) (Event, Result) {
	head, tail, _ := strings.Cut(line, afterTime)
	head, stamp := cutLast(head, " [")
	e := Event{Time: parseTime(stamp, now)}
	list, rest := cutList(head)
	if _, port := cutLast(list, ":"); isNumber(port) && !strings.HasPrefix(rest, "- ") {
		e.Host = list
		list, rest = cutList(rest)
	}
	ident, user, _ := strings.Cut(rest, " ")
	e.Clients, e.Credentials = parseChain(list), user != "-" && user != ""
	requestLine, status, tail, ok := cutRequest(tail)
	switch {
	case !ok || e.Time.IsZero() || len(e.Clients) == 0:
		return Event{}, Unknown
	case ident != "-" && parseAddr(ident).IsValid(), traefik && listMayGoOn(line[len(head)-len(rest):]):
		return Event{}, Ambiguous
	}
	e.Status, _ = strconv.Atoi(status)
	e.Method, e.Path, _ = strings.Cut(requestLine, " ")
	if target, _ := cutLast(e.Path, " HTTP/"); target != "" {
		e.Path = target
	}
	e.Path = unescape(strings.Trim(e.Path, " "))
	if hasCrossSiteField(tail) {
		e.FetchSite = "cross-site"
	}
	return request(e)
}

// cutList cuts s at the first space that does not follow a comma.
func cutList(s string) (list, rest string) {
	for i := 1; i < len(s); i++ {
		if s[i] == ' ' && s[i-1] != ',' {
			return s[:i], s[i+1:]
		}
	}
	return s, ""
}

// cutRequest cuts s at the first quote that a status follows. Traefik leaves other quotes unescaped.
func cutRequest(s string) (requestLine, status, rest string, ok bool) {
	for i := nextQuote(s, 0); i < len(s); i = nextQuote(s, i+1) {
		if after, spaced := strings.CutPrefix(s[i+1:], " "); spaced {
			if status, rest, _ = strings.Cut(after, " "); status == "-" || isNumber(status) {
				return s[:i], status, rest, true
			}
		}
	}
	return "", "", "", false
}

// endsLikeTraefik reports whether line ends with a quoted field and a duration, as in `"-" 3ms`.
func endsLikeTraefik(line string) bool {
	line, ok := strings.CutSuffix(line, "ms")
	before, millis := cutLast(line, " ")
	return ok && isNumber(millis) && (strings.HasSuffix(before, `"`) || strings.HasSuffix(before, " -"))
}

// listMayGoOn reports whether what follows a line's clients could end a longer list of them.
// Traefik logs X-Forwarded-For as it came, so a client behind a proxy can start the line with a forged one.
func listMayGoOn(rest string) bool {
	rest, _ = cutLast(rest, afterTime)
	_, rest, _ = strings.Cut(rest, ",")
	for item := range strings.SplitSeq(rest, ",") {
		if addr, _, ok := strings.Cut(item, " - "); ok && parseAddr(addr).IsValid() {
			return true
		}
	}
	return false
}

// hasCrossSiteField reports whether a quoted field after the referer and the agent is "cross-site".
func hasCrossSiteField(s string) bool {
	if !strings.Contains(s, `"cross-site"`) {
		return false
	}
	for field, start := 0, nextQuote(s, 0); start < len(s); field++ {
		end := nextQuote(s, start+1)
		if field >= 2 && s[start+1:end] == "cross-site" {
			return true
		}
		start = nextQuote(s, end+1)
	}
	return false
}

// unescape undoes the escapes of nginx and Apache, which are among Go's.
func unescape(s string) string {
	if !strings.Contains(s, `\`) {
		return s
	}
	var out []byte
	for s != "" {
		if r, wide, rest, err := strconv.UnquoteChar(s, '"'); s[0] == '\\' && err == nil && !wide {
			out, s = append(out, byte(r)), rest
		} else {
			out, s = append(out, s[0]), s[1:]
		}
	}
	return string(out)
}
