package policy

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
	"unicode/utf8"
)

// An Action is what a rule does to the addresses that it covers.
type Action string

// The actions.
const (
	Deny  Action = "deny"
	Allow Action = "allow"
	Trust Action = "trust" // skip the scope altogether
)

// ParseAction reads an action.
func ParseAction(text string) (Action, error) {
	return parseWord("action", text, Actions...)
}

// A Source is where a rule came from. Sources never overwrite each other.
type Source string

// The sources, apart from feeds, which are "feed:NAME".
const (
	Manual Source = "manual"
	Auto   Source = "auto"
	File   Source = "file"
)

// ParseSource reads a source.
func ParseSource(text string) (Source, error) {
	if feed, ok := strings.CutPrefix(strings.ToLower(text), "feed:"); ok {
		name, err := ParseName("feed name", feed)
		return Source("feed:" + name), err
	}
	return parseWord("source", text, Manual, Auto, File, "feed:NAME")
}

// A Rule applies an action to a prefix. Scope, prefix, action and source
// identify it. Rules belong to a [State] and must not be changed.
type Rule struct {
	ID     uint64
	Prefix netip.Prefix
	*Terms
}

// Terms is all of a rule but its id and prefix. Rules that were added together
// share one, which keeps large lists small.
type Terms struct {
	Scope    Scope
	Action   Action
	Source   Source
	Reason   string
	Author   string
	Created  time.Time // in UTC, so that terms compare with ==
	Expires  time.Time // likewise; zero for never
	Detached bool      // its scope is gone: listed but not enforced
}

// Expired reports whether the terms have ended by now.
func (t *Terms) Expired(now time.Time) bool {
	return !t.Expires.IsZero() && !now.Before(t.Expires)
}

func (r *Rule) String() string {
	return fmt.Sprintf("rule %d (%s %s, %s)", r.ID, r.Action, r.Prefix, r.Scope)
}

// outranks reports whether r is the better of two covering rules with the same
// action to name as the cause: the longer, then the longer-lived, then the older.
func (r *Rule) outranks(other *Rule) bool {
	switch {
	case other == nil:
		return true
	case r.Prefix.Bits() != other.Prefix.Bits():
		return r.Prefix.Bits() > other.Prefix.Bits()
	case r.Expires.Equal(other.Expires):
		return r.ID < other.ID
	}
	return r.Expires.IsZero() || (!other.Expires.IsZero() && r.Expires.After(other.Expires))
}

// CheckReason refuses a reason that is too long or is not text. Control
// characters are kept; whoever shows a reason escapes them.
func CheckReason(reason string) error {
	switch {
	case len(reason) > MaxReasonLen:
		return BadValue("reason", reason, fmt.Sprintf("%d bytes long, and the limit is %d", len(reason), MaxReasonLen))
	case !utf8.ValidString(reason):
		return BadValue("reason", reason, "not valid UTF-8")
	}
	return nil
}
