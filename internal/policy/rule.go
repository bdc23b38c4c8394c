package policy

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A Source is where a rule came from. Sources never overwrite each other.
type Source string

// The sources, apart from feeds, which are "feed:NAME".
const (
	Manual Source = "manual"
	Auto   Source = "auto"
	File   Source = "file"
)

// Feeds is the [Source.Kind] of every feed.
const Feeds Source = "feed"

// Kind returns s, or [Feeds] for a feed.
func (s Source) Kind() Source {
	if strings.HasPrefix(string(s), "feed:") {
		return Feeds
	}
	return s
}

// ParseSource reads a source.
func ParseSource(text string) (Source, error) {
	if feed, ok := strings.CutPrefix(strings.ToLower(text), "feed:"); ok {
		name, err := parse.Name("feed name", feed)
		return Source("feed:" + name), err
	}
	return parse.Word("source", text, Manual, Auto, File, "feed:NAME")
}

// A Rule applies an action to a prefix or a [Set]. That, its scope, action and source
// identify it. A [State] stores rules in parts, and hands out copies that must not be changed.
type Rule struct {
	ID     uint64
	Prefix netip.Prefix // invalid in a rule for a set
	*RuleMeta
}

// IsZero reports whether r stands for no rule.
func (r *Rule) IsZero() bool { return r.RuleMeta == nil }

// A RuleRef is a rule in a trie, which knows its prefix.
type RuleRef struct {
	ID uint64
	*RuleMeta
}

// Ref leaves out the prefix.
func (r *Rule) Ref() RuleRef { return RuleRef{r.ID, r.RuleMeta} }

// At is the inverse of [Rule.Ref].
func (r RuleRef) At(p netip.Prefix) Rule { return Rule{r.ID, p, r.RuleMeta} }

// RuleMeta is all of a rule but its id and prefix. Rules that were added together
// share one, which keeps large lists small.
type RuleMeta struct {
	Set      Set // here, so that a rule for a prefix does not pay for it
	Scope    Scope
	Action   Action
	Source   Source
	Reason   string
	Author   string
	Created  time.Time // in UTC, so that RuleMeta compares with ==
	Expires  time.Time // likewise; zero for never
	Detached bool      // its scope is gone: listed but not enforced
}

// Expired reports whether the rule has expired by now.
func (t *RuleMeta) Expired(now time.Time) bool {
	return !t.Expires.IsZero() && !now.Before(t.Expires)
}

// outlasts reports whether r expires later than other, or else has the lower id.
func (r RuleRef) outlasts(other RuleRef) bool {
	if r.Expires.Equal(other.Expires) {
		return r.ID < other.ID
	}
	return r.Expires.IsZero() || (!other.Expires.IsZero() && r.Expires.After(other.Expires))
}

func (t RuleMeta) withSet(s Set) *RuleMeta {
	t.Set = s
	return &t
}

// Target returns the prefix or set that r is for.
func (r *Rule) Target() string {
	if r.Prefix.IsValid() {
		return r.Prefix.String()
	}
	return r.Set.String()
}

// Entries is [Rule.Target] as one entry.
func (r *Rule) Entries() Entries {
	if r.Prefix.IsValid() {
		return Entries{Prefixes: []netip.Prefix{r.Prefix}}
	}
	return Entries{Sets: []Set{r.Set}}
}

func (r *Rule) String() string {
	return fmt.Sprintf("rule %d (%s %s, %s)", r.ID, r.Action, r.Target(), r.Scope)
}

// CheckReason refuses a reason that is too long or is not text. Control
// characters are kept; whoever shows a reason escapes them.
func CheckReason(reason string) error {
	switch {
	case len(reason) > MaxReasonLen:
		return errs.BadValue("reason", reason, fmt.Sprintf("%d bytes long, and the limit is %d", len(reason), MaxReasonLen))
	case !utf8.ValidString(reason):
		return errs.BadValue("reason", reason, "not valid UTF-8")
	}
	return nil
}

// ParseRulePrefix is [netaddr.ParsePrefix] for a new rule. It refuses a prefix that covers a
// whole family by accident: 192.0.2.1/0 is a typo, and bogon lists hold ::ffff:0:0/96.
func ParseRulePrefix(text string) (p netip.Prefix, masked bool, err error) {
	p, masked, err = netaddr.ParsePrefix(text)
	if err == nil && p.Bits() == 0 && (masked || !strings.HasSuffix(strings.TrimSpace(text), "/0")) {
		err = errs.BadValue("prefix", text, "it covers every address of its family; if that is meant, write "+p.String())
	}
	return p, masked, err
}
