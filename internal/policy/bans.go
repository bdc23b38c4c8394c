package policy

import (
	"iter"
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/trie"
)

// A Ban asks for a deny rule with the source [Auto].
type Ban struct {
	Scope  Scope
	Prefix netip.Prefix
	Reason string

	// Length is how long a first ban lasts; 0 is for ever. If Max is set, each earlier ban
	// of the prefix doubles the length, up to Max. Otherwise the length is exact, and may
	// extend an active ban.
	Length, Max time.Duration
	// Elapsed is how long one node has enforced the ban already.
	Elapsed time.Duration
	// UnbanEpoch is [State.UnbanEpoch] when the ban was triggered. A later unban voids it.
	UnbanEpoch uint64
}

// A BanOutcome is the result of adding a [Ban].
type BanOutcome string

// The outcomes. Only the first two change anything.
const (
	Banned      BanOutcome = "banned"
	BanExtended BanOutcome = "extended"
	BanInForce  BanOutcome = "unchanged"
	BanTrusted  BanOutcome = "trusted" // a global trust rule covers the prefix
	BanVoid     BanOutcome = "void"    // unbanned or already over, or its scope is gone
)

// PendingBans are the bans that one node enforces before they are in the log.
// Their rules have no id.
type PendingBans map[Scope]trie.Table[RuleRef]

// An Offender is the history of a prefix that has been banned, in any scope.
type Offender struct {
	Prefix     netip.Prefix
	Bans       int       // since the last unban
	Last       time.Time // when the last of those was made
	UnbanEpoch uint64    // the highest id of a ban of it that was deleted
	Until      time.Time // when it may be forgotten
}

// MaxOffenders bounds the history. Those that expire soonest are evicted first.
const MaxOffenders = 100_000

// Offenders yields the ban history, in order of expiry.
func (s *State) Offenders() iter.Seq[*Offender] { return s.offendersByAge.Scan }

// UnbanEpoch returns a number that rises whenever a ban that covers p is deleted.
// Request counts are kept under it, so a delete clears them on every node at
// the moment that it lifts the ban there.
func (s *State) UnbanEpoch(p netip.Prefix) (highest uint64) {
	if _, known := s.offenders.Lookup(p.Addr()); !known {
		return 0
	}
	for _, o := range s.offenders.Covering(p) {
		highest = max(highest, o.UnbanEpoch)
	}
	return highest
}

// LastBan returns when p was last banned, unless it has been unbanned since.
func (s *State) LastBan(p netip.Prefix) (time.Time, bool) {
	if o, ok := s.offenders.Get(p); ok && o.Bans > 0 {
		return o.Last, true
	}
	return time.Time{}, false
}

// BanLength returns how long b would last if it began now.
func (s *State) BanLength(b Ban, now time.Time) time.Duration {
	history, _ := s.offenders.Get(b.Prefix)
	return b.length(history.bansAt(now))
}

func (b Ban) length(earlierBans int) time.Duration {
	d := b.Length
	for ; earlierBans > 0 && d > 0 && d < b.Max; earlierBans-- {
		d = min(2*d, b.Max)
	}
	return d
}

func (o *Offender) bansAt(now time.Time) int {
	if o == nil || !now.Before(o.Until) {
		return 0
	}
	return o.Bans
}

// Trusted reports whether a global trust rule covers p, which is then never banned.
func (s *State) Trusted(p netip.Prefix, now time.Time) bool {
	q := s.newQuery(p, now)
	return s.global.bestMatch(Trust, &q).found()
}

// BanRule returns the active ban for exactly p in a scope, or nil.
func (s *State) BanRule(scope Scope, p netip.Prefix, now time.Time) *Rule {
	if r, ok := s.Table(scope, Deny, Auto).Prefixes.Get(p); ok && !r.Expired(now) {
		return new(r.At(p))
	}
	return nil
}
