package audit

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The types of record.
const (
	Change   = "change"
	Security = "security"
)

// Bounds of a page. To serve one, every node sends its first skip+limit records.
const (
	DefaultLimit = 100
	MaxLimit     = 1000
	MaxSkip      = 10_000

	// MaxPageBytes is more than such an answer takes.
	MaxPageBytes = (MaxSkip + MaxLimit) * maxRecord
)

// A Query selects records, and a page of them.
type Query struct {
	kind, action, app string
	prefix            netip.Prefix
	since, until      int64 // Unix nanoseconds; until is not included
	skip, limit       int
}

// ParseQuery checks a request.
func ParseQuery(req *ipfv1.ListAuditRequest) (q Query, err error) {
	q = Query{
		kind: strings.ToLower(req.GetEventType()), action: strings.ToLower(req.GetEventAction()),
		skip: int(req.GetSkip()), limit: int(min(cmp.Or(req.GetLimit(), DefaultLimit), MaxLimit)),
		since: nanoseconds(req.GetSince(), math.MinInt64), until: nanoseconds(req.GetUntil(), math.MaxInt64),
	}
	switch {
	case q.kind != "" && q.kind != Change && q.kind != Security:
		return q, errs.BadValue("event type", req.GetEventType(), "want change or security")
	case req.GetSkip() > MaxSkip:
		return q, errs.BadValue("skip", fmt.Sprint(req.GetSkip()), fmt.Sprintf("the limit is %d; to look further back, set until", MaxSkip))
	case q.since > q.until:
		return q, errs.BadValue("since", req.GetSince().AsTime().Format(time.RFC3339), "it is later than until")
	}
	if req.GetPrefix() != "" {
		if q.prefix, _, err = netaddr.ParsePrefix(req.GetPrefix()); err != nil {
			return q, err
		}
	}
	if req.GetApp() != "" {
		q.app, err = policy.ParseAppName(req.GetApp())
	}
	return q, err
}

// nanoseconds saturates for times that an int64 cannot hold.
func nanoseconds(t *timestamppb.Timestamp, unset int64) int64 {
	if t == nil {
		return unset
	}
	return int64(t.AsTime().Sub(time.Unix(0, 0)))
}

// depth is how many records of each source may be on or before the page.
func (q *Query) depth() int { return q.skip + q.limit }

func (q *Query) spans(at int64) bool { return q.since <= at && at < q.until }

func (q *Query) wants(action string) bool { return q.action == "" || q.action == action }

// WantsRefusals reports whether any refusal could match.
func (q *Query) WantsRefusals() bool {
	return q.kind != Change && slices.ContainsFunc(actionNames[:], q.wants)
}

// Changes returns the matching changes, from the newest to the end of the page.
func (q *Query) Changes(state *fsm.State) *ipfv1.ListAuditResponse {
	found := &ipfv1.ListAuditResponse{}
	if q.kind == Security {
		return found
	}
	for e := range state.History.Backward(state.Index) {
		if !q.matchesChange(e) {
			continue
		}
		if found.Total++; len(found.Items) < q.depth() {
			found.Items = append(found.Items, describeChange(e))
		}
	}
	return found
}

func (q *Query) matchesChange(e *fsm.Event) bool {
	if !q.wants(e.Summary.GetAction()) || !q.spans(nanoseconds(e.Summary.GetTime(), 0)) {
		return false
	}
	inApp := q.app == "" || e.Summary.GetScope().GetApp() == q.app
	if inApp && !q.prefix.IsValid() {
		return true
	}
	for _, rules := range [...]*policy.RuleList{&e.Put, &e.Removed} {
		for r := range rules.All {
			if (inApp || r.Scope.App == q.app) && (!q.prefix.IsValid() || q.prefix.Overlaps(r.Prefix)) {
				return true
			}
		}
	}
	return false
}

func describeChange(e *fsm.Event) *ipfv1.AuditRecord {
	s := e.Summary
	out := &ipfv1.AuditRecord{
		EventType: Change, EventAction: s.GetAction(), Time: s.GetTime(), Scope: s.GetScope(), App: s.GetScope().GetApp(),
		Reason: s.GetDetail(), Count: s.GetPutCount() + s.GetRemovedCount(), Index: s.GetIndex(), Author: s.GetAuthor(),
	}
	if e.Put.Len()+e.Removed.Len() == 1 {
		rule := slices.Concat(e.Put.Slice(), e.Removed.Slice())[0]
		out.RuleId, out.RulePrefix = rule.ID, rule.Target()
	}
	return out
}

// Page merges what [Query.Changes] and each node's [Store.List] found. Each
// source keeps its own order, so pages fit together even if a clock has jumped.
func (q *Query) Page(sources ...*ipfv1.ListAuditResponse) *ipfv1.ListAuditResponse {
	page := &ipfv1.ListAuditResponse{}
	var queues [][]*ipfv1.AuditRecord
	for _, s := range sources {
		page.Total += s.GetTotal()
		page.Dropped += s.GetDropped()
		queues = append(queues, s.GetItems())
	}
	for n := range q.depth() {
		newest := -1
		for i, queue := range queues {
			if len(queue) > 0 && (newest < 0 || isNewer(queue[0], queues[newest][0])) {
				newest = i
			}
		}
		if newest < 0 {
			break
		}
		if n >= q.skip {
			page.Items = append(page.Items, queues[newest][0])
		}
		queues[newest] = queues[newest][1:]
	}
	return page
}

func isNewer(a, b *ipfv1.AuditRecord) bool {
	return cmp.Or(a.GetTime().AsTime().Compare(b.GetTime().AsTime()), cmp.Compare(a.GetNode(), b.GetNode())) > 0
}
