package api

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestBadInputAddsNothing(t *testing.T) {
	f := newFixture(t)
	for want, req := range map[string]*ipfv1.AddRulesRequest{
		`prefix "10.0.0.0/33"`:    {Prefixes: []string{"10.0.0.0/33"}},
		"10001 prefixes given":    {Prefixes: slices.Repeat([]string{"10.0.0.1"}, policy.MaxBatch)},
		`"10.0.0.1/0": it covers`: {Prefixes: []string{"10.0.0.1/0"}},
		"write 0.0.0.0/0":         {Prefixes: []string{"::ffff:0:0/96"}},
		`action "block"`:          {Action: "block"},
		`duration "soon"`:         {Ttl: "soon"},
		"not both":                {Ttl: "1h", ExpiresAt: timestamppb.Now()},
		"in the past":             {ExpiresAt: timestamppb.New(time.Now().Add(-time.Second))},
		"out of range":            {ExpiresAt: timestamppb.New(time.Time{})},
		"the limit is 1024":       {Reason: strings.Repeat("x", 1025)},
		`scope "nope"`:            {Scope: &ipfv1.Scope{App: "nope"}},
		"needs its application":   {Scope: &ipfv1.Scope{Route: "/x"}},
		"longer than 128 bytes":   {RequestId: strings.Repeat("x", 129)},
	} {
		full := &ipfv1.AddRulesRequest{Action: "deny", Prefixes: []string{"192.0.2.1"}}
		proto.Merge(full, req)
		wantError(t, errOf(f.AddRules(f.admin, full)), codes.InvalidArgument, want)
	}
	if n := f.total(); n != 0 {
		t.Errorf("%d rules were added", n)
	}
}

func TestTheLargestBatchFitsInTheLog(t *testing.T) {
	f := newFixture(t)
	prefixes := make([]string, policy.MaxBatch)
	for i := range prefixes {
		prefixes[i] = fmt.Sprintf("2001:0db8:ffff:ffff:ffff:ffff:ffff:%04x/128", i)
	}
	added := f.add(nil, "deny", prefixes...).GetAdded()
	deleted := must(f.DeleteRules(f.admin, &ipfv1.DeleteRulesRequest{Filter: &ipfv1.RuleFilter{Prefixes: prefixes}})).GetDeleted()
	if added != policy.MaxBatch || deleted != policy.MaxBatch {
		t.Errorf("added %d and deleted %d, want %d", added, deleted, policy.MaxBatch)
	}
}

func TestARetryDoesNotUndoALaterDelete(t *testing.T) {
	f := newFixture(t)
	req := &ipfv1.AddRulesRequest{RequestId: "once", Action: "allow", Prefixes: []string{"192.0.2.1"}, Ttl: "1h"}
	first := must(f.AddRules(f.admin, req)).GetRules()[0]
	must(f.DeleteRules(f.admin, &ipfv1.DeleteRulesRequest{Filter: &ipfv1.RuleFilter{Ids: []uint64{first.GetId()}}}))

	again := must(f.AddRules(f.admin, req)).GetRules()[0]
	if again.GetId() != first.GetId() || !proto.Equal(again.GetExpiresAt(), first.GetExpiresAt()) || f.total() != 0 {
		t.Errorf("retry gave %v and left %d rules; want the first answer, %v, and none", again, f.total(), first)
	}

	req.Prefixes = []string{"192.0.2.2"}
	must(f.AddRules(f.admin, req))
	if f.total() != 1 {
		t.Error("another request under the same id was swallowed")
	}
}

func TestPagesListEachRuleOnceWhileOthersChange(t *testing.T) {
	f := newFixture(t)
	f.add(nil, "deny", "10.0.0.1", "10.0.0.2", "10.0.0.3", "10.0.0.4", "10.0.0.5")
	var got []uint64
	for req := (&ipfv1.ListRulesRequest{PageSize: 2}); ; {
		page := must(f.ListRules(f.admin, req))
		if req.GetPageToken() == "" && page.GetTotal() != 5 || page.GetStale() {
			t.Errorf("page = %v, want a total of 5 and not stale", page)
		}
		for _, r := range page.GetRules() {
			got = append(got, r.GetId())
		}
		must(f.DeleteRules(f.admin, &ipfv1.DeleteRulesRequest{Filter: &ipfv1.RuleFilter{Ids: got}, IgnoreMissing: true}))
		if req.PageToken = page.GetNextPageToken(); req.GetPageToken() == "" {
			break
		}
	}
	if want := []uint64{1, 2, 3, 4, 5}; !slices.Equal(got, want) {
		t.Errorf("listed %v, want %v", got, want)
	}
	wantError(t, errOf(f.ListRules(f.admin, &ipfv1.ListRulesRequest{PageToken: "abcd"})), codes.InvalidArgument, "page token")
	wantError(t, errOf(f.DeleteRules(f.admin, &ipfv1.DeleteRulesRequest{})), codes.InvalidArgument, "the filter is empty")
}

func TestNotes(t *testing.T) {
	f := newFixture(t)
	shop := f.createApp("shop")
	f.add(nil, "deny", "10.0.0.0/8")
	f.add(nil, "trust", "172.16.0.0/12")
	for _, c := range []struct {
		scope                *ipfv1.Scope
		action, prefix, want string
	}{
		{nil, "deny", "192.0.2.77/24", "read as 192.0.2.0/24"},
		{nil, "allow", "10.1.0.0/16", "shadowed by rule 1 (deny 10.0.0.0/8, global): under precedence deny-wins"},
		{nil, "allow", "10.0.0.0/8", "delete rule 1, or trust 10.0.0.0/8 instead"},
		{nil, "deny", "172.16.0.1", "shadowed by rule 2 (trust 172.16.0.0/12, global)"},
		{shop, "trust", "10.2.0.1", "trust 10.2.0.1/32 in scope global"},
		{shop, "allow", "198.51.100.0/24", "set its default to deny"},
		{shop, "deny", "172.16.0.1", ""},
		{nil, "deny", "10.3.0.1", ""},
	} {
		notes := strings.Join(f.add(c.scope, c.action, c.prefix).GetNotes(), "\n")
		if !strings.Contains(notes, c.want) || (c.want == "" && notes != "") {
			t.Errorf("%s %s: notes %q, want %q", c.action, c.prefix, notes, c.want)
		}
	}
	deleted := must(f.DeleteRules(f.admin, &ipfv1.DeleteRulesRequest{Filter: &ipfv1.RuleFilter{Prefixes: []string{"10.3.0.1"}}}))
	if want := []string{"10.3.0.1/32 is still denied by rule 1 (deny 10.0.0.0/8, global)"}; !slices.Equal(deleted.GetNotes(), want) {
		t.Errorf("notes on a delete = %q, want %q", deleted.GetNotes(), want)
	}
	again := &ipfv1.DeleteRulesRequest{Filter: &ipfv1.RuleFilter{Scope: &ipfv1.Scope{}, Prefixes: []string{"10.3.0.1"}}}
	wantError(t, errOf(f.DeleteRules(f.admin, again)), codes.NotFound, "it is covered by rule 1")
}

func TestCheckShowsEachScope(t *testing.T) {
	f := newFixture(t)
	shop := f.createApp("shop")
	must(f.CreateRoute(f.admin, &ipfv1.CreateRouteRequest{Route: &ipfv1.Route{App: "shop", Pattern: "/Admin/*"}}))
	must(f.SetPolicy(f.admin, &ipfv1.SetPolicyRequest{Scope: shop, Settings: map[string]string{"mode": "observe", "default": "deny"}}))
	f.add(nil, "trust", "192.0.2.0/24")
	rule := f.add(&ipfv1.Scope{App: "shop", Route: "/admin/*"}, "deny", "192.0.2.1").GetRules()[0]

	got := must(f.Check(f.admin, &ipfv1.CheckRequest{Address: "::ffff:192.0.2.1", Host: "SHOP.test:443", Path: "/x/../admin"}))
	var steps []string
	for _, s := range got.GetSteps() {
		steps = append(steps, s.GetOutcome()+" "+s.GetCause())
	}
	if want := []string{"skip trust", "would-refuse default", "refuse rule"}; !slices.Equal(steps, want) {
		t.Errorf("steps = %q, want %q", steps, want)
	}
	if got.GetAllowed() || got.GetAddress() != "192.0.2.1" || !proto.Equal(got.GetRule(), rule) || got.GetScope().GetRoute() != "/admin/*" {
		t.Errorf("verdict = %v, want a refusal by %v", got, rule)
	}
	wantError(t, errOf(f.Check(f.admin, &ipfv1.CheckRequest{Address: "192.0.2.1", Host: "https://shop.test"})), codes.InvalidArgument, "no scheme")
	wantError(t, errOf(f.Check(f.admin, &ipfv1.CheckRequest{Address: "192.0.2.1", App: "nope"})), codes.InvalidArgument, `"nope"`)
}

func TestUpdateAppChangesOnlyTheNamedFields(t *testing.T) {
	f := newFixture(t)
	f.createApp("shop")
	f.createApp("blog")
	update := func(field string) (*ipfv1.UpdateAppResponse, error) {
		return f.UpdateApp(f.admin, &ipfv1.UpdateAppRequest{
			App:        &ipfv1.App{Name: "shop", Hosts: []string{"blog.test"}, Upstream: "localhost:1"},
			UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{field}},
		})
	}
	want := &ipfv1.App{Name: "shop", Hosts: []string{"shop.test"}, Upstream: "http://localhost:1", Access: accessOpen}
	if got := must(update("upstream")).GetApp(); !proto.Equal(got, want) {
		t.Errorf("app = %v, want %v", got, want)
	}
	wantError(t, errOf(update("hosts")), codes.AlreadyExists, "cannot both serve blog.test")
	wantError(t, errOf(update("name")), codes.InvalidArgument, `field "name"`)

	first := must(f.ListApps(f.admin, &ipfv1.ListAppsRequest{PageSize: 1}))
	second := must(f.ListApps(f.admin, &ipfv1.ListAppsRequest{PageToken: first.GetNextPageToken()}))
	if len(second.GetApps()) != 1 || !proto.Equal(second.GetApps()[0], want) {
		t.Errorf("second page = %v, want %v", second, want)
	}
}
