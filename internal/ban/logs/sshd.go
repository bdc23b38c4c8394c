package logs

import (
	"cmp"
	"hash/maphash"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// maxRepeats is the most failures that one line stands for.
const maxRepeats = 100

// sshd follows the connections in a log, so that each failure counts once.
type sshd struct {
	headers, bare bool // how the first message was written
	connections   table[connection]
	processes     table[process]
}

// A connection is tracked from when it names a user until it logs in or ends.
type connection struct {
	named   bool
	counted bool // it has had a failure
}

// A process serves one connection. It links the messages that lack the address or the port.
type process struct {
	client    netip.AddrPort
	pamErrors int // those counted, whose wrongAnswer has not been seen
}

func (s *sshd) parse(line string, now time.Time) (Event, Result) {
	if isJournalFiller(line) {
		return Event{}, Ignored
	}
	e, ok := parseEntry(line, now)
	switch {
	case ok:
		s.headers = !s.bare
		if e.program != "sshd" && e.program != "sshd-session" && e.program != "sshd-auth" {
			return Event{}, Ignored
		}
	case s.headers, !s.bare && parseMessage(line, sshdLimit).step == foreign:
		return Event{}, Unknown
	default:
		s.bare, e = true, entry{msg: line, limit: sshdLimit}
	}
	text, repeats := cutRepeats(e.msg)
	client, failures, result := s.track(e, parseMessage(text, e.limit), repeats)
	if result != Found {
		return Event{}, result
	}
	return Event{Time: e.time, Clients: []netip.Addr{client}, Failures: failures}, Found
}

// cutRepeats unwraps rsyslog's "message repeated N times: [ TEXT]".
func cutRepeats(msg string) (text string, n int) {
	rest, ok := strings.CutPrefix(msg, "message repeated ")
	if !ok {
		return msg, 1
	}
	count, text, _ := strings.Cut(rest, " times: [")
	n, _ = strconv.Atoi(count)
	return strings.TrimPrefix(strings.TrimSuffix(text, "]"), " "), min(max(n, 1), maxRepeats)
}

// track applies a message that was logged n times, and returns who failed and how often.
func (s *sshd) track(e entry, m message, n int) (netip.Addr, int, Result) {
	if m.step == foreign || m.step == chatter {
		return netip.Addr{}, 0, Ignored
	}
	pid := cmp.Or(m.pid, e.pid)
	processKey := key{source: maphash.Comparable(seed, [2]string{e.host, pid})}
	if pid == "" { // the address is the next best link
		processKey.client = netip.AddrPortFrom(m.client.Addr(), 0)
	} else if m.step == invalidUser { // a connection's first message: an earlier process with this pid is gone
		s.processes.take(processKey)
	}
	p := s.processes.take(processKey)
	client := m.client
	switch {
	case !client.IsValid():
		client = p.client
	case client.Addr() != p.client.Addr():
		p = process{}
	}
	if !client.IsValid() {
		if m.named && m.step != invalidUser && m.step != attempt {
			return netip.Addr{}, 0, Ambiguous
		}
		return netip.Addr{}, 0, Ignored
	}
	if m.step == pamError {
		s.processes.put(processKey, process{client: cmp.Or(p.client, client), pamErrors: p.pamErrors + n})
		return client.Addr(), n, Found
	}

	connectionKey := key{source: maphash.String(seed, e.host), client: client}
	c := s.connections.take(connectionKey)
	failures := 0
	switch m.step {
	case invalidUser:
		c = connection{}
	case wrongPassword:
		failures = n
	case wrongAnswer:
		failures, p.pamErrors = max(n-p.pamErrors, 0), max(p.pamErrors-n, 0)
		c.counted = true
	case ended:
		if (m.named || c.named) && !c.counted && p.pamErrors == 0 {
			failures = 1
		}
	}
	if m.step != ended && m.step != accepted {
		s.connections.put(connectionKey, connection{named: true, counted: c.counted || failures > 0})
		s.processes.put(processKey, process{client: client, pamErrors: p.pamErrors})
	}
	if failures == 0 {
		return netip.Addr{}, 0, Ignored
	}
	return client.Addr(), failures, Found
}
