// Package audit answers who changed what, and which requests were refused.
//
// Changes come from the replicated history. Refusals stay on the node that made
// them, in a [Store]: a request only adds to a batch in memory (batch.go), and
// once a second the batch is appended to a file (segment.go).
package audit

import (
	"encoding/binary"
	"net/netip"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// An Action is a kind of refusal. The numbers are part of the file format.
type Action uint8

// The actions.
const (
	Blocked Action = iota
	Limited
	AuthFailed
	BadRequest
	Unavailable
	WouldBlock
	WouldLimit
	WouldBan
	Offence // no refusal: it counted towards a ban

	actions // how many there are
)

var actionNames = [actions]string{
	"ip_blocked", "rate_limited", "auth_failed", "bad_request", "unavailable", "would_block", "would_limit", "would_ban", "offence",
}

func (a Action) String() string { return actionNames[a] }

// A Refusal is a request that was refused, or that a scope in observe mode
// would have refused.
type Refusal struct {
	Time    time.Time
	Action  Action
	Client  netip.Addr
	Country policy.Country
	ASN     policy.ASN // is not stored
	Host    string
	Target  string // its query is not stored
	App     string // that the request was for

	Scope  policy.Scope // that refused it
	Cause  string
	Reason string
	Rule   policy.Rule // if one decided
	Rate   policy.Rate // if a limit decided; it stands for the reason
}

// maxText is how many bytes are kept of a host and of a path.
const maxText = 256

// A record is one or more equal refusals, as held in memory and on disk: a header with
// the numbers that merging changes, then the key that the refusals share.
type record []byte

// Offsets in a record.
const (
	atSize    = 0  // uint16, of the whole record
	atCount   = 2  // uint32
	atFirst   = 6  // Unix nanoseconds
	atLast    = 14 // likewise
	atKey     = 22
	atAction  = atKey
	atCountry = atAction + 1
	atFields  = atCountry + 2 // the rest is varints, and strings with a varint length

	// maxRecord is more than any record takes.
	maxRecord = 4096
)

// A rule's prefix is stored as its address and length. These lengths mark a list, whose
// name stands for the address, and an autonomous system, whose number is added.
const forList, forASN = 255, 256

var le = binary.LittleEndian

// appendBase appends the record of r, with a zero header and no host or path.
func appendBase(b []byte, r *Refusal) []byte {
	var header [atKey]byte
	b = append(append(b, header[:]...), byte(r.Action), r.Country[0], r.Country[1])
	b = appendAddr(b, r.Client)
	b = appendText(b, r.App, parse.MaxNameLen)
	b = appendText(b, r.Scope.App, parse.MaxNameLen)
	b = appendText(b, r.Scope.Route, policy.MaxPatternLen)
	b = appendText(b, r.Cause, maxText)
	b = appendText(b, r.Reason, policy.MaxReasonLen)
	b = binary.AppendUvarint(b, uint64(r.Rate.Count))
	b = binary.AppendUvarint(b, uint64(r.Rate.Window))
	if r.Rule.IsZero() {
		return append(b, 0, 0, 0)
	}
	b = binary.AppendUvarint(b, r.Rule.ID)
	switch {
	case r.Rule.Prefix.IsValid():
		return binary.AppendUvarint(appendAddr(b, r.Rule.Prefix.Addr()), uint64(r.Rule.Prefix.Bits()))
	case r.Rule.Set.List != "":
		return binary.AppendUvarint(appendText(b, r.Rule.Set.List, parse.MaxNameLen), forList)
	}
	return binary.AppendUvarint(append(b, 0), forASN+uint64(r.Rule.Set.ASN))
}

// appendHostAndPath completes a base record. It leaves out the parts of a URL that may
// hold secrets.
func appendHostAndPath(b []byte, r *Refusal) []byte {
	host, path := r.Host, r.Target
	if r.Action == BadRequest || r.Action == Unavailable { // they may not have been checked
		host = withoutQuery(host[strings.LastIndexByte(host, '@')+1:])
		if !strings.HasPrefix(path, "/") {
			path = ""
		}
	}
	return appendText(appendText(b, host, maxText), withoutQuery(path), maxText)
}

func withoutQuery(s string) string {
	s, _, _ = strings.Cut(s, "?")
	s, _, _ = strings.Cut(s, "#")
	return s
}

func appendText(b []byte, s string, limit int) []byte {
	s = s[:min(len(s), limit)]
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

func appendAddr(b []byte, addr netip.Addr) []byte {
	switch bytes := addr.As16(); {
	case addr.Is4():
		return append(b, 4, bytes[12], bytes[13], bytes[14], bytes[15])
	case addr.Is6():
		return append(append(b, 16), bytes[:]...)
	}
	return append(b, 0)
}

// firstRecord returns the record that b starts with, or nil if there is none.
func firstRecord(b []byte) record {
	if len(b) < atFields {
		return nil
	}
	size := int(le.Uint16(b[atSize:]))
	if size < atFields || size > len(b) {
		return nil
	}
	return b[:size]
}

func (r record) action() Action { return Action(r[atAction]) }
func (r record) count() uint32  { return le.Uint32(r[atCount:]) }
func (r record) first() int64   { return int64(le.Uint64(r[atFirst:])) }
func (r record) last() int64    { return int64(le.Uint64(r[atLast:])) }

func (r record) set(count uint32, first, last int64) {
	le.PutUint16(r[atSize:], uint16(len(r)))
	le.PutUint32(r[atCount:], count)
	le.PutUint64(r[atFirst:], uint64(first))
	le.PutUint64(r[atLast:], uint64(last))
}

// fields reads a record's fields in order. Past the end, each is zero.
type fields []byte

func (f *fields) number() uint64 {
	n, size := binary.Uvarint(*f)
	*f = (*f)[max(size, 0):]
	return n
}

func (f *fields) bytes() (b []byte) {
	n := f.number()
	n = min(n, uint64(len(*f)))
	b, *f = (*f)[:n], (*f)[n:]
	return b
}

// text is valid UTF-8, as protobuf demands, whatever the client sent.
func (f *fields) text() string { return strings.ToValidUTF8(string(f.bytes()), "\uFFFD") }

func (f *fields) addr() netip.Addr {
	addr, _ := netip.AddrFromSlice(f.bytes())
	return addr
}

func (r record) proto(node string) *ipfv1.AuditRecord {
	out := &ipfv1.AuditRecord{
		EventType: Security, EventAction: r.action().String(), Count: r.count(), Node: strings.ToValidUTF8(node, "\uFFFD"),
		Time: timestamppb.New(time.Unix(0, r.last())), FirstTime: timestamppb.New(time.Unix(0, r.first())),
		Country: policy.Country(r[atCountry:]).String(),
	}
	f := fields(r[atFields:])
	if client := f.addr(); client.IsValid() {
		out.Client = client.String()
	}
	out.App = f.text()
	out.Scope = wire.Scope(policy.Scope{App: f.text(), Route: f.text()})
	out.Cause, out.Reason = f.text(), f.text()
	if rate := (policy.Rate{Count: int(f.number()), Window: time.Duration(f.number())}); rate != (policy.Rate{}) {
		out.Reason = "over the limit of " + rate.String()
	}
	out.RuleId = f.number()
	target, bits := f.bytes(), f.number()
	switch addr, ok := netip.AddrFromSlice(target); {
	case bits > forASN:
		out.RulePrefix = policy.ASN(bits - forASN).String()
	case bits == forList:
		out.RulePrefix = "@" + strings.ToValidUTF8(string(target), "\uFFFD")
	case ok:
		out.RulePrefix = netip.PrefixFrom(addr, int(bits)).String()
	}
	out.Host, out.Path = f.text(), f.text()
	return out
}
