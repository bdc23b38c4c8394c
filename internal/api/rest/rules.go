package rest

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A ruleType is an action as /ip-rules spells it.
type ruleType string

// ruleTypeOf is the one place that knows that /ip-rules says "block" for deny.
func ruleTypeOf(action policy.Action) ruleType {
	if action == policy.Deny {
		return "block"
	}
	return ruleType(action)
}

// ruleTypes returns the rule type of each of [policy.Actions].
func ruleTypes() (types []ruleType) {
	for _, action := range policy.Actions {
		types = append(types, ruleTypeOf(action))
	}
	return types
}

// action returns the action that t stands for. An action's own name is accepted too.
func (t ruleType) action() (string, error) {
	if action, err := policy.ParseAction(string(t)); err == nil {
		return string(action), nil
	}
	t, err := parse.Word("rule_type", string(t), ruleTypes()...)
	if err != nil {
		return "", err
	}
	return string(policy.Actions[slices.Index(ruleTypes(), t)]), nil
}

const maxLimit = 1000 // items on a page

type rule struct {
	ID        uint64     `json:"id"`
	CIDR      string     `json:"cidr" doc:"A prefix, a list such as @office, or an autonomous system such as AS64500."`
	RuleType  ruleType   `json:"rule_type"`
	Reason    string     `json:"reason"`
	ExpiresAt *time.Time `json:"expires_at" doc:"Null if the rule never expires."`
	Source    string     `json:"source" doc:"manual, auto, file or feed:NAME."`
	Country   string     `json:"country" doc:"Of the first address; ZZ for none. Empty without a country table."`
	ASName    string     `json:"as_name,omitempty" doc:"The owner, if the rule is for an autonomous system."`
	CreatedAt time.Time  `json:"created_at"`
	Author    string     `json:"author"`
	App       string     `json:"app" doc:"Empty for the global scope."`
	Route     string     `json:"route"`
	Detached  bool       `json:"detached" doc:"The rule outlived its scope and is not enforced."`
}

func ruleOf(r *ipfv1.Rule) rule {
	out := rule{
		ID: r.GetId(), CIDR: r.GetPrefix(), RuleType: ruleTypeOf(policy.Action(r.GetAction())), Reason: r.GetReason(), Source: r.GetSource(),
		Country: r.GetCountry(), ASName: r.GetAsName(), CreatedAt: r.GetCreatedAt().AsTime(), Author: r.GetAuthor(),
		App: r.GetScope().GetApp(), Route: r.GetScope().GetRoute(), Detached: r.GetDetached(),
	}
	if r.GetExpiresAt() != nil {
		out.ExpiresAt = new(r.GetExpiresAt().AsTime())
	}
	return out
}

// parseTime is [parse.Time], and also takes the offset that strftime's %z writes.
func parseTime(name, text string) (*timestamppb.Timestamp, error) {
	if t, err := time.Parse("2006-01-02T15:04:05-0700", text); err == nil {
		text = t.Format(time.RFC3339Nano)
	}
	t, err := parse.Time(text)
	if err != nil {
		return nil, errs.Invalid.Errorf("%s: %v", name, err)
	}
	return timestamppb.New(t), nil
}

type scope struct {
	App   string `json:"app" doc:"An application's name."`
	Route string `json:"route" doc:"The pattern of one of its routes."`
}

func (s scope) message() *ipfv1.Scope { return &ipfv1.Scope{App: s.App, Route: s.Route} }

type ruleFilter struct {
	RuleType ruleType `json:"rule_type"`
	scope
	Global   bool   `json:"global" doc:"Only the global scope. With neither this nor app, every scope."`
	Source   string `json:"source" doc:"manual, auto, file or feed:NAME."`
	CIDR     string `json:"cidr" doc:"Only rules for exactly this address, prefix, list or autonomous system."`
	Q        string `json:"q" doc:"An address or prefix that the rule overlaps, or else text in its reason."`
	Detached bool   `json:"detached" doc:"Only rules that outlived their scope."`
}

func (f ruleFilter) parse() (out *ipfv1.RuleFilter, err error) {
	out = &ipfv1.RuleFilter{Source: f.Source, Detached: f.Detached}
	switch named := f.scope != (scope{}); {
	case f.Global && named:
		return nil, errs.Invalid.Errorf("give either global or an app, not both")
	case f.Global || named:
		out.Scope = f.message()
	}
	if f.CIDR != "" {
		out.Prefixes = []string{f.CIDR}
	}
	if _, _, err := netaddr.ParsePrefix(f.Q); err == nil {
		out.Overlaps = f.Q
	} else {
		out.Text = strings.TrimSpace(f.Q)
	}
	if f.RuleType != "" {
		out.Action, err = f.RuleType.action()
	}
	return out, err
}

type pagination struct {
	Skip  uint32  `json:"skip" doc:"How many items to leave out first."`
	Limit *uint32 `json:"limit" doc:"From 1 to 1000; 100 by default."`
}

// size returns the limit, or 0 for the default. It refuses one that the service
// would lower, since a caller who adds it to skip would then miss items.
func (w pagination) size() (uint32, error) {
	if w.Limit == nil {
		return 0, nil
	}
	if n := int(*w.Limit); n < 1 || n > maxLimit {
		return 0, errs.BadValue("limit", strconv.FormatUint(uint64(*w.Limit), 10), "want 1 to "+strconv.Itoa(maxLimit))
	}
	return *w.Limit, nil
}

type ruleQuery struct {
	ruleFilter
	pagination
	Order string `json:"order" enum:"asc desc" doc:"By id, so desc is newest first; asc by default."`
}

type ruleList struct {
	Items []rule `json:"items"`
	Total uint32 `json:"total" doc:"On all pages."`
}

func listRules(c *call, q *ruleQuery, _ *none) (_ *ruleList, err error) {
	req := &ipfv1.ListRulesRequest{Skip: q.Skip, NewestFirst: strings.EqualFold(q.Order, "desc")}
	if q.Order != "" && !req.NewestFirst && !strings.EqualFold(q.Order, "asc") {
		return nil, errs.BadValue("order", q.Order, "want asc or desc")
	}
	if req.Filter, err = q.parse(); err != nil {
		return nil, err
	}
	if req.PageSize, err = q.size(); err != nil {
		return nil, err
	}
	return c.findRules(req)
}

func (c *call) findRules(req *ipfv1.ListRulesRequest) (*ruleList, error) {
	resp, err := c.service.ListRules(c.ctx, req)
	if err != nil {
		return nil, err
	}
	c.markStale(resp.GetStale())
	list := &ruleList{Items: []rule{}, Total: resp.GetTotal()}
	for _, r := range resp.GetRules() {
		list.Items = append(list.Items, ruleOf(r))
	}
	return list, nil
}

type ruleID struct {
	ID uint64 `json:"id"`
}

func (r *ruleID) filter() *ipfv1.RuleFilter { return &ipfv1.RuleFilter{Ids: []uint64{r.ID}} }

func getRule(c *call, id *ruleID, _ *none) (*rule, error) {
	list, err := c.findRules(&ipfv1.ListRulesRequest{Filter: id.filter()})
	if err != nil {
		return nil, err
	}
	if len(list.Items) == 0 {
		return nil, errs.NotFound.Errorf("no rule has the id %d", id.ID)
	}
	return &list.Items[0], nil
}

type ruleTerms struct {
	Reason    *string `json:"reason"`
	ExpiresAt *string `json:"expires_at" doc:"RFC 3339; UTC if it has no zone."`
	TTL       string  `json:"ttl" doc:"Instead of expires_at: 90s, 1h, 7d or never."`
}

func (t *ruleTerms) expiry() (*timestamppb.Timestamp, error) {
	if t.ExpiresAt == nil {
		return nil, nil
	}
	return parseTime("expires_at", *t.ExpiresAt)
}

type newRule struct {
	CIDR     string   `json:"cidr" required:"true" doc:"An address, a prefix, a range, @LIST or AS64500."`
	RuleType ruleType `json:"rule_type" required:"true"`
	ruleTerms
	scope
}

func (in *newRule) request(id string) (req *ipfv1.AddRulesRequest, err error) {
	req = &ipfv1.AddRulesRequest{RequestId: id, Scope: in.message(), Prefixes: []string{in.CIDR}, Ttl: in.TTL}
	if req.Action, err = in.RuleType.action(); err != nil {
		return nil, err
	}
	if in.Reason != nil {
		req.Reason = *in.Reason
	}
	req.ExpiresAt, err = in.expiry()
	return req, err
}

type addedRule struct {
	rule
	Notes []string `json:"notes" doc:"Advice for people, such as which rule shadows this one."`
}

func addedRuleOf(resp *ipfv1.AddRulesResponse) *addedRule {
	if n := len(resp.GetRules()); n > 1 {
		resp.Notes = append(resp.Notes, "the range takes "+strconv.Itoa(n)+" rules, of which this is the first")
	}
	return &addedRule{ruleOf(resp.GetRules()[0]), append([]string{}, resp.GetNotes()...)}
}

func addRule(c *call, _ *none, in *newRule) (*addedRule, error) {
	req, err := in.request(c.requestID)
	if err != nil {
		return nil, err
	}
	resp, err := c.service.AddRules(c.ctx, req)
	if err != nil {
		return nil, err
	}
	return addedRuleOf(resp), nil
}

type previewedRule struct {
	addedRule
	Warnings []string `json:"warnings" doc:"Those of the notes that are worth a question first, such as a very wide prefix."`
}

func previewRule(c *call, _ *none, in *newRule) (*previewedRule, error) {
	req, err := in.request("")
	if err != nil {
		return nil, err
	}
	resp, err := c.service.PreviewRules(c.ctx, &ipfv1.PreviewRulesRequest{Add: req})
	if err != nil {
		return nil, err
	}
	c.markStale(resp.GetStale())
	return &previewedRule{*addedRuleOf(resp.GetResult()), append([]string{}, resp.GetWarnings()...)}, nil
}

// editRule takes a null expires_at as a rule shows it: for never.
func editRule(c *call, id *ruleID, in *ruleTerms) (_ *addedRule, err error) {
	req := &ipfv1.EditRuleRequest{RequestId: c.requestID, Id: id.ID, Reason: in.Reason, Ttl: in.TTL}
	if c.members.has("expires_at") && in.ExpiresAt == nil && in.TTL == "" {
		req.Ttl = "never"
	}
	if req.ExpiresAt, err = in.expiry(); err != nil {
		return nil, err
	}
	resp, err := c.service.EditRule(c.ctx, req)
	if err != nil {
		return nil, err
	}
	if resp.GetRule() == nil {
		return nil, errs.NotFound.Errorf("rule %d was edited, and has since been deleted", id.ID)
	}
	return &addedRule{ruleOf(resp.GetRule()), append([]string{}, resp.GetNotes()...)}, nil
}

func deleteRule(c *call, id *ruleID, _ *none) (*none, error) {
	_, err := c.service.DeleteRules(c.ctx, &ipfv1.DeleteRulesRequest{RequestId: c.requestID, Filter: id.filter()})
	return nil, err
}

type ruleSelection struct {
	IDs []uint64 `json:"ids" doc:"At most 10,000. Those that are gone already are passed over."`
	ruleFilter
}

type deletion struct {
	Deleted uint32   `json:"deleted"`
	Notes   []string `json:"notes,omitempty"`
}

func deleteRules(c *call, _ *none, in *ruleSelection) (*deletion, error) {
	// Read as absent, an empty field would widen the delete.
	for _, name := range slices.Sorted(maps.Keys(c.members)) {
		if c.members.blank(name) {
			return nil, errs.Invalid.Errorf("the field %q is empty; give it a value or leave it out", name)
		}
	}
	filter, err := in.parse()
	if err != nil {
		return nil, err
	}
	filter.Ids = in.IDs
	resp, err := c.service.DeleteRules(c.ctx, &ipfv1.DeleteRulesRequest{RequestId: c.requestID, Filter: filter, IgnoreMissing: true})
	return &deletion{resp.GetDeleted(), resp.GetNotes()}, err
}
