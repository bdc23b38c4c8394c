package fsm

import (
	"cmp"
	"fmt"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The actions of automatic events, which no person asked for.
const (
	bansAdded     = "bans_added"
	rulesExpired  = "rules_expired"
	feedRefreshed = "feed_refreshed"
	hostsResolved = "hosts_resolved"
)

// setRulesEvent sets an event that summarizes the changed rules, if there are any.
func (x *transaction) setRulesEvent(action string) {
	d := x.Delta()
	count, rules := d.PutCount, d.Put
	if count == 0 {
		count, rules = d.RemovedCount, d.Removed
	}
	if count == 0 {
		return
	}
	var first policy.Rule
	var scope *ipfv1.Scope
	for r := range rules.All {
		if first.IsZero() {
			first, scope = r, wire.Scope(r.Scope)
		} else if r.Scope != first.Scope {
			scope = nil
		}
	}
	detail := fmt.Sprintf("%s %s", first.Action, first.Target())
	if count > 1 {
		detail += fmt.Sprintf(" and %d more", count-1)
	}
	if first.Reason != "" {
		detail += ": " + first.Reason
	}
	x.setEvent(action, scope, detail)
}

func (x *transaction) parseAddition(c *ipfv1.Command_AddRules) (policy.Addition, policy.Entries, error) {
	t, err := wire.ParseRuleMeta(&ipfv1.Rule{Scope: c.GetScope(), Action: c.GetAction(), Source: c.GetSource()})
	if err != nil {
		return policy.Addition{}, policy.Entries{}, err
	}
	a := policy.Addition{
		Scope: t.Scope, Action: t.Action, Source: t.Source, Reason: c.GetReason(),
		Author: cmp.Or(c.GetAuthor(), x.cmd.GetAuthor()), Created: wire.Time(c.GetCreatedAt()),
		Expires: x.expiry(c), Forever: c.GetForever(),
	}
	entries, err := wire.ParseEntries(c.GetPrefixes(), c.GetSets())
	return a, entries, err
}

// expiry returns the end of c's lifetime, or the zero time.
func (x *transaction) expiry(c *ipfv1.Command_AddRules) time.Time {
	if ttl := c.GetTtl(); ttl != nil {
		return x.cmd.GetTime().AsTime().Add(ttl.AsDuration())
	}
	return wire.Time(c.GetExpiresAt())
}

func (x *transaction) addRules(c *ipfv1.Command_AddRules) error {
	a, entries, err := x.parseAddition(c)
	if err != nil {
		return err
	}
	ids, added, err := x.AddRules(a, entries.Prefixes, entries.Sets...)
	if len(ids) > 0 {
		x.result.RuleIds, x.result.Count = ids, uint32(added)
		x.result.ExpiresAt, x.result.Time = wire.Timestamp(x.Rule(ids[0]).Expires), x.cmd.GetTime()
	}
	x.setRulesEvent("rules_added")
	return err
}

func (x *transaction) editRule(c *ipfv1.Command_EditRule) error {
	r := x.state.Rule(c.GetId())
	switch {
	case r == nil || r.Expired(x.cmd.GetTime().AsTime()):
		return errs.NotFound.Errorf("no rule has the id %d", c.GetId())
	case r.Detached:
		return errs.Invalid.Errorf("%s is detached, and can only be deleted", r)
	case r.Source != policy.Manual && r.Source != policy.Auto:
		return errs.Invalid.Errorf("%s comes from the source %s; only manual rules and bans can be edited", r, r.Source)
	}
	a := policy.Addition{Scope: r.Scope, Action: r.Action, Source: r.Source, Reason: r.Reason, Expires: r.Expires, Forever: true}
	if c.Reason != nil {
		a.Reason = c.GetReason()
	}
	if c.GetTerms().GetLifetime() != nil {
		a.Expires = x.expiry(c.GetTerms())
	}
	entries := r.Entries()
	_, _, err := x.AddRules(a, entries.Prefixes, entries.Sets...)
	x.setRulesEvent("rule_edited")
	return err
}

func (x *transaction) importRules(c *ipfv1.Command_ImportRules) error {
	r := x.result
	var scope *ipfv1.Scope
	for _, run := range c.GetRuns() {
		a, entries, err := x.parseAddition(run)
		if err != nil {
			return err
		}
		if !a.Expires.IsZero() && !a.Expires.After(x.cmd.GetTime().AsTime()) {
			r.Expired += uint32(entries.Len())
			continue
		}
		before := x.Delta().PutCount
		_, added, err := x.AddRules(a, entries.Prefixes, entries.Sets...)
		if err != nil {
			return err
		}
		changed := x.Delta().PutCount - before
		r.Count += uint32(added)
		r.Updated += uint32(changed - added)
		r.Unchanged += uint32(entries.Len() - changed)
		scope = wire.Scope(a.Scope)
	}
	if r.Count+r.Updated > 0 {
		x.setEvent("rules_imported", scope, fmt.Sprintf("%d added and %d updated from %s", r.Count, r.Updated, cmp.Or(c.GetName(), "a list")))
	}
	return nil
}

func (x *transaction) addBans(c *ipfv1.Command_AddBans) error {
	bans, err := wire.ParseBans(c)
	if err != nil {
		return err
	}
	outcomes, err := x.AddBans(bans, x.cmd.GetAuthor())
	for _, o := range outcomes {
		x.result.BanOutcomes = append(x.result.BanOutcomes, string(o))
	}
	x.setRulesEvent(bansAdded)
	return err
}

func (x *transaction) deleteRules(c *ipfv1.Command_DeleteRules) error {
	filter, err := wire.ParseFilter(c.GetFilter())
	if err != nil {
		return err
	}
	rules, err := x.DeleteRules(filter, c.GetIgnoreMissing())
	x.result.Count = uint32(len(rules))
	x.setRulesEvent("rules_deleted")
	return err
}
