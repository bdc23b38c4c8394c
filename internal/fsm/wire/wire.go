// Package wire converts between the model and its protobuf form, which the API,
// the log and snapshots share. Its Parse functions check what they are given.
package wire

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Timestamp converts t, with nil for the zero time.
func Timestamp(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return timestamppb.New(t)
}

// Time is the inverse of [Timestamp].
func Time(t *timestamppb.Timestamp) time.Time {
	if t == nil {
		return time.Time{}
	}
	return t.AsTime()
}

// Scope converts a scope.
func Scope(s policy.Scope) *ipfv1.Scope {
	return &ipfv1.Scope{App: s.App, Route: s.Route}
}

// ParseScope reads a scope. Nil is the global one.
func ParseScope(s *ipfv1.Scope) (policy.Scope, error) {
	return policy.ParseScope(s.GetApp(), s.GetRoute())
}

// Rule converts a rule, or nil.
func Rule(r *policy.Rule) *ipfv1.Rule {
	if r == nil {
		return nil
	}
	rule := RuleMeta(r.RuleMeta)
	rule.Id, rule.Prefix = r.ID, r.Target()
	return rule
}

// RuleMeta converts metadata to a rule with no id, and no prefix but that of a set.
func RuleMeta(t *policy.RuleMeta) *ipfv1.Rule {
	return &ipfv1.Rule{
		Scope:     Scope(t.Scope),
		Prefix:    t.Set.String(),
		Action:    string(t.Action),
		Source:    string(t.Source),
		Reason:    t.Reason,
		Author:    t.Author,
		CreatedAt: Timestamp(t.Created),
		ExpiresAt: Timestamp(t.Expires),
		Detached:  t.Detached,
	}
}

// ParseRuleMeta is the inverse of [RuleMeta].
func ParseRuleMeta(r *ipfv1.Rule) (*policy.RuleMeta, error) {
	t := &policy.RuleMeta{
		Reason:   r.GetReason(),
		Author:   r.GetAuthor(),
		Created:  Time(r.GetCreatedAt()),
		Expires:  Time(r.GetExpiresAt()),
		Detached: r.GetDetached(),
	}
	var err error
	if t.Scope, err = ParseScope(r.GetScope()); err != nil {
		return nil, err
	}
	if r.GetPrefix() != "" {
		if t.Set, err = policy.ParseSet(r.GetPrefix()); err != nil {
			return nil, err
		}
	}
	if t.Action, err = policy.ParseAction(r.GetAction()); err != nil {
		return nil, err
	}
	if t.Source, err = policy.ParseSource(r.GetSource()); err != nil {
		return nil, err
	}
	return t, policy.CheckReason(t.Reason)
}

// ParseFilter reads a filter. Nil selects every rule.
func ParseFilter(in *ipfv1.RuleFilter) (f policy.Filter, err error) {
	if n := max(len(in.GetIds()), len(in.GetPrefixes())); n > policy.MaxBatch {
		return f, errs.Invalid.Errorf("%d ids or prefixes given, and the limit for one call is %d", n, policy.MaxBatch)
	}
	f = policy.Filter{IDs: in.GetIds(), Text: in.GetText(), Detached: in.GetDetached()}
	if len(f.Text) > policy.MaxReasonLen {
		return f, errs.BadValue("search text", f.Text, "longer than any reason")
	}
	if in.GetScope() != nil {
		f.Scope = new(policy.Scope)
		if *f.Scope, err = ParseScope(in.GetScope()); err != nil {
			return f, err
		}
	}
	for _, text := range in.GetPrefixes() {
		if policy.NamesSet(text) {
			set, err := policy.ParseSet(text)
			if err = cmp.Or(err, set.CheckForRule()); err != nil {
				return f, err
			}
			f.Sets = append(f.Sets, set)
			continue
		}
		p, _, err := netaddr.ParsePrefix(text)
		if err != nil {
			return f, err
		}
		f.Prefixes = append(f.Prefixes, p)
	}
	if in.GetOverlaps() != "" {
		if f.Overlaps, _, err = netaddr.ParsePrefix(in.GetOverlaps()); err != nil {
			return f, err
		}
	}
	if in.GetAction() != "" {
		if f.Action, err = policy.ParseAction(in.GetAction()); err != nil {
			return f, err
		}
	}
	if in.GetSource() != "" {
		f.Source, err = policy.ParseSource(in.GetSource())
	}
	return f, err
}

// Policy converts a scope's policy.
func Policy(scope policy.Scope, p *policy.Policy) *ipfv1.Policy {
	values := p.Values()
	for _, s := range policy.Settings {
		if !s.In(scope) {
			delete(values, s.Name)
		}
	}
	return &ipfv1.Policy{Scope: Scope(scope), Settings: values}
}

// App converts an application, without its routes.
func App(a *policy.App) *ipfv1.App {
	return &ipfv1.App{Name: a.Name, Hosts: a.Hosts, PathPrefix: a.PathPrefix, Upstream: a.Upstream}
}

// ParseApp reads an application, without its routes.
func ParseApp(a *ipfv1.App) (policy.App, error) {
	return policy.App{Name: a.GetName(), Hosts: a.GetHosts(), PathPrefix: a.GetPathPrefix(), Upstream: a.GetUpstream()}.Canonical()
}

// MergeApp returns app with the named fields taken from changes.
func MergeApp(app policy.App, changes *ipfv1.App, fields []string) (policy.App, error) {
	for _, field := range fields {
		switch field {
		case "hosts":
			app.Hosts = changes.GetHosts()
		case "path_prefix":
			app.PathPrefix = changes.GetPathPrefix()
		case "upstream":
			app.Upstream = changes.GetUpstream()
		default:
			return policy.App{}, errs.BadValue("field", field, "want hosts, path_prefix or upstream")
		}
	}
	return app.Canonical()
}

// FeedFields are those that an update can change.
var FeedFields = strings.Fields("url every scope list action format column select keep_private keep_wide allow_shrink auth_header")

// MergeFeed sets the named fields of f to those of changes. With a URL comes its catalog entry.
func MergeFeed(f, changes *ipfv1.StoredFeed, fields []string) error {
	to, from := f.GetFeed().ProtoReflect(), changes.GetFeed().ProtoReflect()
	for _, name := range fields {
		switch field := to.Descriptor().Fields().ByName(protoreflect.Name(name)); {
		case !slices.Contains(FeedFields, name):
			return errs.BadValue("field", name, "want one of "+strings.Join(FeedFields, ", "))
		case name == "auth_header":
			f.AuthHeader = changes.GetAuthHeader()
		case name == "url":
			f.Feed.Url, f.Feed.MoreUrls, f.Feed.Catalog = changes.GetFeed().GetUrl(), changes.GetFeed().GetMoreUrls(), changes.GetFeed().GetCatalog()
		case from.Has(field):
			to.Set(field, from.Get(field))
		default:
			to.Clear(field)
		}
	}
	return nil
}

// Route converts a route of the named application.
func Route(app string, r *policy.Route) *ipfv1.Route {
	return &ipfv1.Route{App: app, Pattern: r.Pattern, Upstream: r.Upstream}
}

// ParseRouteScope reads the scope of a route, which needs both its parts.
func ParseRouteScope(app, pattern string) (policy.Scope, error) {
	if pattern == "" {
		return policy.Scope{}, errs.Invalid.Errorf("the route pattern is missing")
	}
	return policy.ParseScope(app, pattern)
}

// Token converts a token, without its hash.
func Token(t auth.Token) *ipfv1.Token {
	return &ipfv1.Token{Name: t.Name, Role: string(t.Role), Author: t.Author, CreatedAt: Timestamp(t.Created)}
}

// StoredToken converts a token with its hash.
func StoredToken(t auth.Token) *ipfv1.StoredToken {
	return &ipfv1.StoredToken{Token: Token(t), Hash: t.Hash[:]}
}

// ParseStoredToken reads a token with its hash.
func ParseStoredToken(in *ipfv1.StoredToken) (t auth.Token, err error) {
	t.Author, t.Created = in.GetToken().GetAuthor(), Time(in.GetToken().GetCreatedAt())
	if t.Name, err = parse.Name("token name", in.GetToken().GetName()); err != nil {
		return t, err
	}
	if t.Role, err = auth.ParseRole(in.GetToken().GetRole()); err != nil {
		return t, err
	}
	t.Hash, err = ParseTokenHash(in.GetHash())
	return t, err
}

// ParseTokenHash reads the hash of a secret.
func ParseTokenHash(b []byte) (hash auth.Hash, err error) {
	if len(b) != len(hash) {
		return hash, errs.Invalid.Errorf("a token's hash has %d bytes, not %d", len(hash), len(b))
	}
	return auth.Hash(b), nil
}

// Bans converts bans to the command that adds them.
func Bans(bans []policy.Ban) *ipfv1.Command {
	add := new(ipfv1.Command_AddBans)
	for _, b := range bans {
		add.Bans = append(add.Bans, &ipfv1.Command_Ban{
			Scope: Scope(b.Scope), Prefix: netaddr.AppendPacked(nil, b.Prefix), Reason: b.Reason, Pardon: b.UnbanEpoch,
			LengthNs: int64(b.Length), MaxNs: int64(b.Max), ServedNs: int64(b.Elapsed),
		})
	}
	return &ipfv1.Command{Change: &ipfv1.Command_AddBans_{AddBans: add}}
}

// ParseBans is the inverse of [Bans].
func ParseBans(add *ipfv1.Command_AddBans) (bans []policy.Ban, err error) {
	for _, in := range add.GetBans() {
		b := policy.Ban{
			Reason: in.GetReason(), UnbanEpoch: in.GetPardon(),
			Length: time.Duration(in.GetLengthNs()), Max: time.Duration(in.GetMaxNs()), Elapsed: time.Duration(in.GetServedNs()),
		}
		if b.Scope, err = ParseScope(in.GetScope()); err != nil {
			return nil, err
		}
		if b.Prefix, err = ParsePrefix(in.GetPrefix()); err != nil {
			return nil, err
		}
		bans = append(bans, b)
	}
	return bans, nil
}

// Offender converts a prefix's history of bans.
func Offender(o *policy.Offender) *ipfv1.SnapshotRecord_Offender {
	return &ipfv1.SnapshotRecord_Offender{
		Prefix: netaddr.AppendPacked(nil, o.Prefix), Bans: uint32(o.Bans), Last: Timestamp(o.Last), Pardon: o.UnbanEpoch, Until: Timestamp(o.Until),
	}
}

// ParseOffender is the inverse of [Offender].
func ParseOffender(in *ipfv1.SnapshotRecord_Offender) (*policy.Offender, error) {
	p, err := ParsePrefix(in.GetPrefix())
	return &policy.Offender{Prefix: p, Bans: int(in.GetBans()), Last: Time(in.GetLast()), UnbanEpoch: in.GetPardon(), Until: Time(in.GetUntil())}, err
}
