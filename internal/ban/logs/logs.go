// Package logs turns one line of a log into an event: a failed login or a web request.
// Attackers write parts of these lines, and what they write never decides who is blamed.
package logs

import (
	"net/netip"
	"time"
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
type Parser struct{ format string }

// NewParser returns a parser for one of [Formats] or for a pattern. With neither, it detects the format.
func NewParser(format, _ string) (*Parser, error) { return &Parser{format: format}, nil }

// Format returns one of [Formats], "pattern", or "" until the format is detected.
func (p *Parser) Format() string { return p.format }

// Parse reads one line. Now supplies the year and the zone that a line lacks.
func (p *Parser) Parse(_ string, _ time.Time) (Event, Result) { return Event{}, Unknown }
