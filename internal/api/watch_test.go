package api

import (
	"fmt"
	"net/netip"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func hosts(first, count int) (list []string) {
	for i := first; i < first+count; i++ {
		list = append(list, fmt.Sprintf("10.%d.%d.%d", i>>16, i>>8&255, i&255))
	}
	return list
}

func (f *fixture) importRules(req *ipfv1.ImportRulesRequest, runs ...*ipfv1.RuleRun) (*ipfv1.ImportRulesResponse, error) {
	stream := must(f.ImportRules(f.admin))
	_ = stream.Send(req) // CloseAndRecv reports a failure
	for _, run := range runs {
		_ = stream.Send(&ipfv1.ImportRulesRequest{Runs: []*ipfv1.RuleRun{run}})
	}
	return stream.CloseAndRecv()
}

func TestImportCountsAndIsWholeOrNothing(t *testing.T) {
	f := newFixture(t)
	f.add(nil, "deny", hosts(0, 3)...)
	runs := []*ipfv1.RuleRun{{Action: "deny", Prefixes: hosts(1, 6)}, {Action: "deny", Reason: "new", Prefixes: hosts(0, 1)}}

	_, err := f.importRules(&ipfv1.ImportRulesRequest{}, runs[0], &ipfv1.RuleRun{Action: "deny", Prefixes: []string{"bad"}})
	wantError(t, err, codes.InvalidArgument, `"bad"`)
	for _, c := range []struct {
		req       *ipfv1.ImportRulesRequest
		want      string // added, updated, unchanged
		wantTotal uint32
	}{
		{&ipfv1.ImportRulesRequest{DryRun: true}, "4 1 2", 3},
		{&ipfv1.ImportRulesRequest{RequestId: "a"}, "4 1 2", 7},
		{&ipfv1.ImportRulesRequest{RequestId: "a"}, "4 1 2", 7},
		{&ipfv1.ImportRulesRequest{RequestId: "b"}, "0 0 7", 7},
	} {
		resp := must(f.importRules(c.req, runs...))
		if got := fmt.Sprint(resp.GetAdded(), resp.GetUpdated(), resp.GetUnchanged()); got != c.want || f.total() != c.wantTotal {
			t.Errorf("%v: counts %s and %d rules, want %s and %d", c.req, got, f.total(), c.want, c.wantTotal)
		}
	}
}

func TestWatchKeepsACopyAndResumes(t *testing.T) {
	f := newFixture(t)
	start := must(must(f.Watch(f.admin, &ipfv1.WatchRequest{})).Recv()).GetIndex()
	f.add(nil, "deny", hosts(0, 2500)...)
	f.add(nil, "deny", hosts(0, 1)...) // changes nothing
	must(f.AddRules(f.admin, &ipfv1.AddRulesRequest{Action: "deny", Prefixes: hosts(1, 1), Ttl: "1ms"}))

	stream := must(f.Watch(f.admin, &ipfv1.WatchRequest{AfterIndex: &start}))
	rules := map[uint64]bool{}
	var got []string
	for index := must(stream.Recv()).GetIndex(); len(got) < 5; {
		resp := must(stream.Recv())
		for _, r := range resp.GetEvent().GetRemoved() {
			delete(rules, r.GetId())
		}
		for _, r := range resp.GetEvent().GetPut() {
			rules[r.GetId()] = true
		}
		got = append(got, fmt.Sprint(resp.GetEvent().GetAction(), " ", len(rules), resp.GetIndex() > index))
		index = resp.GetIndex()
	}
	want := "[rules_added 1000 false rules_added 2000 false rules_added 2500 true rules_added 2500 true rules_expired 2499 true]"
	if fmt.Sprint(got) != want {
		t.Errorf("got  %v\nwant %s", got, want)
	}
}

func TestWatchSaysWhatItCannotDeliver(t *testing.T) {
	f := newFixture(t)
	stream := must(f.Watch(f.admin, &ipfv1.WatchRequest{}))
	start := must(stream.Recv()).GetIndex()
	must(f.importRules(&ipfv1.ImportRulesRequest{}, &ipfv1.RuleRun{Action: "deny", Prefixes: hosts(0, policy.MaxBatch+1)}))
	if e := must(stream.Recv()).GetEvent(); !e.GetTruncated() || e.GetPutCount() != policy.MaxBatch+1 {
		t.Errorf("a large import is told as %d rules, truncated %t", e.GetPutCount(), e.GetTruncated())
	}

	for i := 0; f.node.State().History.EvictedIndex <= start; i++ {
		must(f.importRules(&ipfv1.ImportRulesRequest{}, &ipfv1.RuleRun{Action: "deny", Reason: fmt.Sprint(i), Prefixes: hosts(0, policy.MaxBatch)}))
	}
	for index, want := range map[uint64]string{start: "are forgotten", 1 << 40: "ahead of this cluster"} {
		wantError(t, errOf(must(f.Watch(f.admin, &ipfv1.WatchRequest{AfterIndex: &index})).Recv()), codes.OutOfRange, want)
	}
}

func TestWatchSelectsTopics(t *testing.T) {
	f := newFixture(t)
	start := f.node.State().Index
	f.add(nil, "deny", "192.0.2.1")
	must(f.node.Propose(t.Context(), wire.Bans([]policy.Ban{{Prefix: netip.MustParsePrefix("192.0.2.2/32")}})))
	for topic, want := range map[string]string{"bans": "bans_added true", "cluster": "leader_elected false"} {
		stream := must(f.Watch(f.admin, &ipfv1.WatchRequest{AfterIndex: &start, Events: []string{topic}}))
		must(stream.Recv())
		if e := must(stream.Recv()).GetEvent(); fmt.Sprint(e.GetAction(), " ", e.GetIndex() > 0) != want {
			t.Errorf("%s: got %v, want %s", topic, e, want)
		}
	}
	wantError(t, errOf(must(f.Watch(f.admin, &ipfv1.WatchRequest{Events: []string{"all"}})).Recv()), codes.InvalidArgument, "want bans")
}
