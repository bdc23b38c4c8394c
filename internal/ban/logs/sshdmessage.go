package logs

import (
	"net/netip"
	"strconv"
	"strings"
)

// A step is what a message of sshd says about a connection.
type step int

const (
	foreign       step = iota // not known as a message of sshd
	chatter                   // nothing that matters here
	invalidUser               // it named a user who does not exist
	attempt                   // it tried something other than a password
	wrongPassword             // by the password method
	pamError                  // a wrong answer to a prompt, logged always but without the port
	wrongAnswer               // the same answer again, logged only sometimes
	accepted                  // it logged in
	ended
)

// endingLimit is the length from which an ending may have lost its address. Endings have room
// for a user name that overflows the message, and the journal hides the cut by dropping trailing spaces.
const endingLimit = 200

// A message is one of sshd's.
type message struct {
	step   step
	client netip.AddrPort // invalid if the text does not prove who it is
	named  bool           // the connection has named a user
	pid    string         // the connection's process, if another logged the message
}

// endings start the messages that end a connection. In some, a reason follows the address.
var endings = []struct {
	prefix    string
	hasReason bool
}{
	{"Disconnected from ", false},
	{"Connection closed by ", false},
	{"Connection reset by ", false},
	{"Timeout before authentication for ", false},
	{"Disconnecting ", true},
	{"Connection from ", true}, // the one that opens a connection names no user, so it does no harm
	{"Unable to negotiate with ", true},
}

// parseMessage reads a message, which may have lost its end if it is as long as limit.
func parseMessage(text string, limit int) message {
	length := len(text)
	text = strings.TrimPrefix(strings.TrimPrefix(text, "error: "), "fatal: ")
	text = strings.TrimSuffix(strings.TrimRight(text, " \t"), " [preauth]")
	first, rest, _ := strings.Cut(text, " ")
	if strings.HasSuffix(first, ":") && strings.Contains(first, "_") && strings.HasPrefix(rest, "Connection from ") {
		text = rest // first is the name of a function
	}
	var last netip.AddrPort
	if length < limit {
		last = lastClient(strings.TrimSuffix(strings.TrimSuffix(text, " ssh2"), " timed out"))
	}

	switch first {
	case "Failed", "Accepted", "Postponed", "Partial":
		method, user, _ := strings.Cut(rest, " ")
		switch {
		case !strings.HasPrefix(user, "for "):
			return message{step: foreign}
		case first == "Failed" && method == "password":
			return message{step: wrongPassword, client: last, named: true}
		case first == "Failed" && strings.HasPrefix(method, "keyboard-interactive/"):
			return message{step: wrongAnswer, client: last, named: true}
		case first == "Accepted":
			return message{step: accepted, client: clientBeforeColon(user[len("for "):], last)}
		}
		return message{step: attempt, client: clientBeforeColon(user[len("for "):], last), named: true}
	case "PAM:":
		// With UseDNS this has a host name, and the wrongAnswer that follows counts instead.
		before, host := cutLast(text, " from ")
		if addr := parseAddr(host); addr.IsValid() && length < limit && !strings.Contains(host, " ") && strings.Contains(before, " for ") {
			return message{step: pamError, client: netip.AddrPortFrom(addr, 0)}
		}
	}

	switch {
	case strings.HasPrefix(text, "Invalid user "):
		return message{step: invalidUser, client: last, named: true}
	case strings.HasPrefix(text, "maximum authentication attempts exceeded for "):
		return message{step: attempt, client: last, named: true}
	case strings.HasPrefix(text, "Timeout before authentication for connection from "):
		_, pid := cutLast(text, ", pid = ")
		return message{step: ended, pid: pid}
	case strings.HasPrefix(text, "Received disconnect from "), strings.HasPrefix(text, "Server listening on "):
		return message{step: chatter}
	}
	for _, ending := range endings {
		who, ok := strings.CutPrefix(text, ending.prefix)
		if !ok {
			continue
		}
		m := message{step: ended, named: strings.HasPrefix(who, "invalid user ") || strings.HasPrefix(who, "authenticating user ")}
		if length < endingLimit {
			m.client = last
		}
		if ending.hasReason {
			m.client = clientBeforeColon(who, m.client)
		}
		if !m.named && !m.client.IsValid() {
			break
		}
		return m
	}
	return message{step: foreign}
}

// lastClient reads the "ADDRESS port N" that text ends with.
func lastClient(text string) netip.AddrPort {
	text, digits := cutLast(text, " port ")
	_, host := cutLast(text, " ")
	port, err := strconv.ParseUint(digits, 10, 16)
	if err != nil {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(parseAddr(host), uint16(port))
}

// clientBeforeColon reads the client in "USER ADDRESS port N: DETAILS", where a client wrote
// both the user and the details. OpenSSH cuts user names at a colon, so the first such address is
// the real one. For an invalid user it must also be the only one. Without details, the client is last.
func clientBeforeColon(text string, last netip.AddrPort) netip.AddrPort {
	var first netip.AddrPort
	for i := range len(text) {
		if !strings.HasPrefix(text[i:], ": ") { // a colon alone may be in the real address
			continue
		}
		switch client := lastClient(strings.TrimSuffix(text[:i], " ssh2")); {
		case !client.IsValid():
		case first.IsValid():
			return netip.AddrPort{}
		case !strings.HasPrefix(text, "invalid user "):
			return client
		default:
			first = client
		}
	}
	if first.IsValid() {
		return first
	}
	return last
}
