// Package logs turns one line of a log into an event: a failed login or a web request.
// Attackers write parts of these lines, so a line that could name two clients blames neither.
package logs

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// An Event is what one line says that a client did. Its strings may share the line's memory.
type Event struct {
	Time time.Time // zero if the line has none
	// Clients has the client alone, or a forwarding chain with the nearest hop last. The
	// addresses are canonical. Walk them from the right, past trusted proxies.
	Clients  []netip.Addr
	Failures int // the failed logins that the line stands for; 0 for a web request

	// The rest describes a web request.
	Method      string
	Host        string // if the log has it
	Path        string // as sent, without the query, which may hold secrets
	Status      int
	Credentials bool   // the log shows a user name or an Authorization header
	FetchSite   string // Sec-Fetch-Site, if the log has it
	FetchDest   string // Sec-Fetch-Dest, if the log has it
}

// A Result says what a line turned out to be.
type Result int

// The results.
const (
	Unknown   Result = iota // not of the format
	Ignored                 // understood or blank, with nothing to report
	Ambiguous               // could name more than one client, so nobody is blamed
	Found                   // an event
)

// Formats names the built-in formats.
var Formats = []string{"sshd", "combined", "caddy", "traefik"}

// A Parser reads the lines of one file, in order. It is not safe for concurrent use.
type Parser struct {
	format  string
	sshd    sshd
	pattern *pattern
}

// NewParser returns a parser for one of [Formats] or for a pattern. With neither, it detects the format.
func NewParser(format, pattern string) (*Parser, error) {
	if pattern != "" {
		if format != "" {
			return nil, errs.Invalid.Errorf("give a format or a pattern, not both")
		}
		compiled, err := compilePattern(pattern)
		if err != nil {
			return nil, err
		}
		return &Parser{format: "pattern", pattern: compiled}, nil
	}
	name := strings.ToLower(format)
	if name == "nginx" || name == "apache" || name == "common" {
		name = "combined"
	}
	if name != "" && !slices.Contains(Formats, name) {
		return nil, errs.BadValue("log format", format, "want one of "+strings.Join(Formats, ", "))
	}
	return &Parser{format: name}, nil
}

// Format returns one of [Formats], "pattern", or "" until the format is detected.
func (p *Parser) Format() string { return p.format }

// Bare reports whether the file has sshd's messages without a syslog header. If sshd wrote
// them itself (-E or -e), a client can forge whole lines, as sshd then leaves line breaks unescaped.
func (p *Parser) Bare() bool { return p.sshd.bare }

// Parse reads one line. Now supplies the year and the zone that a line lacks.
func (p *Parser) Parse(line string, now time.Time) (Event, Result) {
	line = strings.TrimRight(line, "\r\n")
	if strings.TrimSpace(line) == "" {
		return Event{}, Ignored
	}
	if p.pattern == nil && strings.Contains(line, "\r") { // several lines, as these formats escape it
		return Event{}, Unknown
	}
	if p.format != "" {
		return p.parseAs(p.format, line, now)
	}
	if isJournalFiller(line) {
		return Event{}, Ignored
	}
	for _, format := range Formats {
		// Traefik starts a line with X-Forwarded-For, which a client can make look like sshd's.
		if format == "sshd" && endsLikeTraefik(line) {
			continue
		}
		if event, result := p.parseAs(format, line, now); result != Unknown {
			p.format = format
			return event, result
		}
	}
	return Event{}, Unknown
}

func (p *Parser) parseAs(format, line string, now time.Time) (Event, Result) {
	switch format {
	case "sshd":
		return p.sshd.parse(line, now)
	case "combined":
		return parseCombined(line, now, endsLikeTraefik(line))
	case "caddy":
		return parseCaddy(line, now)
	case "traefik":
		if fields := splitJSON(line); fields != nil {
			return parseTraefik(fields, now)
		}
		return parseCombined(line, now, true)
	}
	return p.pattern.parse(line, now)
}
