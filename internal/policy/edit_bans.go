package policy

import (
	"net/netip"
	"time"

	"github.com/ipf-cluster/ipf/internal/trie"
)

// AddBans applies each ban and returns its outcome. If several nodes report one
// offender, all but the first get [BanInForce].
func (e *Editor) AddBans(bans []Ban, author string) ([]BanOutcome, error) {
	before := e.next // bans change neither trust nor unban epochs
	outcomes := make([]BanOutcome, len(bans))
	for i, b := range bans {
		switch _, scopeErr := before.scope(b.Scope); {
		case scopeErr != nil || before.UnbanEpoch(b.Prefix) > b.UnbanEpoch:
			outcomes[i] = BanVoid
		case before.Trusted(b.Prefix, e.now):
			outcomes[i] = BanTrusted
		default:
			var err error
			if outcomes[i], err = e.addBan(b, author); err != nil {
				return nil, err
			}
		}
	}
	return outcomes, nil
}

func (e *Editor) addBan(b Ban, author string) (BanOutcome, error) {
	history := e.offender(b.Prefix)
	a := Addition{Scope: b.Scope, Action: Deny, Source: Auto, Reason: b.Reason, Author: author}
	if b.Length > 0 {
		if a.Expires = e.now.Add(b.length(history.Bans) - b.Elapsed); !a.Expires.After(e.now) {
			return BanVoid, nil
		}
	}

	outcome := Banned
	if old, ok := e.openTable(&RuleMeta{Scope: b.Scope, Action: Deny, Source: Auto}).tries[0].Get(b.Prefix); ok && !old.Expired(e.now) {
		outlasts := !old.Expires.IsZero() && (a.Expires.IsZero() || a.Expires.After(old.Expires))
		if b.Max > 0 || !outlasts {
			return BanInForce, nil
		}
		outcome = BanExtended
	} else {
		history.Bans, history.Last = history.Bans+1, e.now
	}
	if _, _, err := e.AddRules(a, []netip.Prefix{b.Prefix}); err != nil {
		return "", err
	}
	// An offence within b.Max of this ban's end counts as a repeat.
	e.rememberOffender(history, later(a.Expires, e.now).Add(max(b.Max, MaxRateWindow)))
	return outcome, nil
}

// recordUnban clears the history of a ban that was deleted.
func (e *Editor) recordUnban(r *Rule) {
	history := e.offender(r.Prefix)
	history.Bans, history.UnbanEpoch = 0, max(history.UnbanEpoch, r.ID)
	e.rememberOffender(history, e.now.Add(2*MaxRateWindow)) // until the counts under the old epoch expire
}

// ForgetBans removes every ban and its history.
func (e *Editor) ForgetBans() error {
	_, err := e.DeleteRules(Filter{Action: Deny, Source: Auto}, true)
	e.offenders = trie.Table[*Offender]{}.Edit()
	e.next.offendersByAge = NewState().offendersByAge
	return err
}

// offender returns a copy of a prefix's history as of now.
func (e *Editor) offender(p netip.Prefix) Offender {
	old, ok := e.openOffenders().Get(p)
	if !ok {
		return Offender{Prefix: p}
	}
	return Offender{Prefix: p, Bans: old.bansAt(e.now), Last: old.Last, UnbanEpoch: old.UnbanEpoch, Until: old.Until}
}

func (e *Editor) rememberOffender(o Offender, until time.Time) {
	o.Until = later(o.Until, until)
	e.RestoreOffender(&o)
	for {
		oldest, _ := e.next.offendersByAge.Min()
		if e.next.offendersByAge.Len() <= MaxOffenders && oldest.Until.After(e.now) {
			return
		}
		e.next.offendersByAge.Delete(oldest)
		e.offenders.Delete(oldest.Prefix)
	}
}

// RestoreOffender sets a prefix's ban history, as read from a snapshot.
func (e *Editor) RestoreOffender(o *Offender) {
	if old, ok := e.openOffenders().Get(o.Prefix); ok {
		e.next.offendersByAge.Delete(old)
	}
	e.offenders.Set(o.Prefix, o)
	e.next.offendersByAge.Set(o)
}

func (e *Editor) openOffenders() *trie.Editor[*Offender] {
	if e.offenders == nil {
		byAge := *e.next.offendersByAge // as in Edit
		e.offenders, e.next.offendersByAge = e.next.offenders.Edit(), byAge.Copy()
	}
	return e.offenders
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
