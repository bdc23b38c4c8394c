package audit

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

type request = ipfv1.ListAuditRequest

var rule = policy.Rule{ID: 7, Prefix: netip.MustParsePrefix("10.0.0.0/8"), RuleMeta: new(policy.RuleMeta)}

func client(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)})
}

func refusal(i int, path string) *Refusal {
	return &Refusal{
		Time: time.Now(), Client: client(i), Country: policy.Country{'D', 'E'}, Host: "shop.example", Target: path,
		App: "shop", Cause: "rule", Reason: "listed by feed drop", Rule: rule,
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

// unstartedStore returns a store that is flushed only by the test, until it is run.
func unstartedStore(dir string, maxBytes int64) *Store {
	return New(Config{Dir: dir, Node: "n1", MaxBytes: maxBytes, MaxAge: time.Hour, Log: slog.New(slog.DiscardHandler)})
}

func run(t testing.TB, s *Store) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { s.Run(ctx) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

func list(t testing.TB, s *Store, req *request) *ipfv1.ListAuditResponse {
	q := must(ParseQuery(req))
	return q.Page(must(s.List(t.Context(), q)))
}

func paths(page *ipfv1.ListAuditResponse) string {
	var all []string
	for _, r := range page.GetItems() {
		all = append(all, r.GetPath())
	}
	return strings.Join(all, " ")
}

// fill writes batches of distinct refusals, as if a minute apart.
func fill(s *Store, batches, each int) {
	now := time.Now()
	for i := range batches * each {
		s.Record(refusal(i, "/wp-login.php"))
		if (i+1)%each == 0 {
			s.flushed = now.Add(-time.Minute)
			s.flush(now)
		}
	}
}

func TestStore_FoldsRepeats(t *testing.T) {
	s := unstartedStore(t.TempDir(), 0)
	first, other, last := refusal(1, "/a?key=hush"), refusal(2, "/b"), refusal(1, "/a#hush")
	other.Time, last.Time = first.Time.Add(1), first.Time.Add(2)
	for _, r := range []*Refusal{first, other, last} {
		s.Record(r)
	}
	run(t, s)
	page := list(t, s, &request{})
	equal(t, "paths", paths(page), "/a /b")
	got := page.GetItems()[0]
	got.Scope = nil
	want := &ipfv1.AuditRecord{
		EventType: "security", EventAction: "ip_blocked", Time: timestamppb.New(last.Time), FirstTime: timestamppb.New(first.Time), Count: 2,
		Node: "n1", Client: "10.0.0.1", Country: "DE", Host: "shop.example", Path: "/a", App: "shop",
		Cause: "rule", Reason: "listed by feed drop", RuleId: 7, RulePrefix: "10.0.0.0/8",
	}
	if !proto.Equal(got, want) {
		t.Errorf("got %v\nwant %v", got, want)
	}
}

func TestStore_TakesAnyText(t *testing.T) {
	s := unstartedStore(t.TempDir(), 0)
	run(t, s)
	long := strings.Repeat("€\xff", 5000)
	s.Record(&Refusal{
		Time: time.Now(), Client: netip.MustParseAddr("2001:db8::1"), Host: long, Target: "/" + long, App: long,
		Scope: policy.Scope{App: long, Route: long}, Cause: long, Reason: long, Rule: rule, Rate: policy.Rate{Count: 5, Window: time.Second},
	})
	s.Record(&Refusal{Time: time.Now(), Action: BadRequest, Host: "ann:hush@shop.example?hush", Target: "http://ann:hush@shop.example/"})
	page := list(t, s, &request{})
	equal(t, "total", page.GetTotal(), 2)
	equal(t, "holds a secret", strings.Contains(string(must(proto.Marshal(page))), "hush"), false)
	equal(t, "reason", page.GetItems()[1].GetReason(), "over the limit of 5/s")
}

// Each query runs twice, since the second may go by the digests.
func TestStore_ListAgreesWithASlice(t *testing.T) {
	s := unstartedStore(t.TempDir(), 0)
	start := time.Now().Add(-time.Minute)
	at := func(i int) time.Time { return start.Add(time.Duration(i) * time.Millisecond) }
	const n = 600
	for i := range n {
		r := refusal(i, fmt.Sprint("/", i))
		r.Time, r.Action, r.App = at(i), Action(i%3), []string{"shop", ""}[i%2]
		if s.Record(r); i%70 == 0 {
			s.flush(time.Now())
			s.directory.closeFile()
		}
	}
	run(t, s)
	for _, tt := range []struct {
		req   *request
		match func(int) bool
	}{
		{&request{Limit: 5}, func(int) bool { return true }},
		{&request{Skip: 130, Limit: 90}, func(int) bool { return true }},
		{&request{Skip: 5000, Limit: 1}, func(int) bool { return true }},
		{&request{EventAction: "rate_limited", Limit: 30}, func(i int) bool { return i%3 == 1 }},
		{&request{App: "SHOP", Limit: 9}, func(i int) bool { return i%2 == 0 }},
		{&request{Prefix: "10.0.1.0/24", Limit: 9}, func(i int) bool { return i>>8 == 1 }},
		{&request{Prefix: "::ffff:10.0.0.9", Limit: 9}, func(i int) bool { return i == 9 }},
		{&request{Prefix: "::/0", Limit: 9}, func(int) bool { return false }},
		{&request{EventType: "change", Limit: 9}, func(int) bool { return false }},
		{&request{Since: timestamppb.New(at(100)), Until: timestamppb.New(at(420)), Limit: 9}, func(i int) bool { return 100 <= i && i < 420 }},
		{&request{Until: timestamppb.New(start.AddDate(5000, 0, 0)), Limit: 9}, func(int) bool { return true }},
	} {
		var want []string
		for i := n - 1; i >= 0; i-- {
			if tt.match(i) {
				want = append(want, fmt.Sprint("/", i))
			}
		}
		from, to := min(len(want), int(tt.req.GetSkip())), min(len(want), int(tt.req.GetSkip()+tt.req.GetLimit()))
		for range 2 {
			page := list(t, s, tt.req)
			equal(t, fmt.Sprint("total of ", tt.req), int(page.GetTotal()), len(want))
			equal(t, fmt.Sprint("page of ", tt.req), paths(page), strings.Join(want[from:to], " "))
		}
	}
}

func TestStore_PassesOverDamage(t *testing.T) {
	dir := t.TempDir()
	s := unstartedStore(dir, 0)
	for _, path := range []string{"/a", "/b", "/c", "/d"} {
		s.Record(refusal(1, path))
		s.flush(time.Now())
	}
	s.directory.closeFile()
	file := s.directory.segments[0].path
	content := must(os.ReadFile(file))
	content[len(content)*3/8]++
	check(t, os.WriteFile(file, content[:len(content)-5], 0o600))

	s = unstartedStore(dir, 0)
	stop := run(t, s)
	s.Record(refusal(1, "/e"))
	stop()
	s = unstartedStore(dir, 0)
	run(t, s)
	equal(t, "paths", paths(list(t, s, &request{})), "/e /c /a")
}

func TestStore_IsBoundedBySizeAndAge(t *testing.T) {
	dir := t.TempDir()
	s := unstartedStore(dir, MinSize)
	fill(s, 30, 2000)
	var size int64
	for _, e := range must(os.ReadDir(dir)) {
		size += must(e.Info()).Size()
	}
	if size > MinSize || size < MinSize*3/4 {
		t.Errorf("the files take %d bytes", size)
	}
	old := refusal(1, "/old")
	old.Time = old.Time.Add(-61 * time.Minute)
	s.Record(old)
	stop := run(t, s)
	equal(t, "newest client", list(t, s, &request{}).GetItems()[0].GetClient(), client(30*2000-1).String())
	equal(t, "records of the oldest client", list(t, s, &request{Prefix: "10.0.0.1"}).GetTotal(), 0)
	stop()

	s.flush(time.Now().Add(61 * time.Minute))
	equal(t, "files after an hour", len(must(os.ReadDir(dir))), 0)
}

func TestStore_AccountsForAFlood(t *testing.T) {
	s := unstartedStore(t.TempDir(), 0)
	const seconds, each = 4, 30_000
	now := s.flushed
	for second := range seconds {
		var senders sync.WaitGroup
		for sender := range 2 {
			senders.Go(func() {
				for i := range each / 2 {
					s.Record(refusal(second*each+2*i+sender, "/"))
				}
			})
		}
		senders.Wait()
		now = now.Add(time.Second)
		s.flush(now)
	}
	s.directory.closeFile()
	var stored uint64
	for _, segment := range s.directory.segments {
		for r := range recordsIn(must(segment.read(nil))) {
			stored += uint64(r.count())
		}
	}
	usage := s.Usage()
	equal(t, "stored and dropped", stored+usage.Flooded, seconds*each)
	if usage.Flooded == 0 || usage.Bytes > batchBytes+seconds*bytesPerSecond {
		t.Errorf("usage = %+v", usage)
	}
}

func TestStore_OneClientsPathsLeaveRoomForOthers(t *testing.T) {
	s := unstartedStore(t.TempDir(), 0)
	for i := range 30_000 {
		s.Record(refusal(1, fmt.Sprint("/", i)))
	}
	s.Record(refusal(2, "/"))
	run(t, s)
	page := list(t, s, &request{Limit: 2})
	equal(t, "dropped", page.GetDropped(), 0)
	equal(t, "newest client", page.GetItems()[0].GetClient(), "10.0.0.2")
	equal(t, "requests", page.GetTotal()-2+page.GetItems()[1].GetCount(), 30_000)
}

func TestStore_OutlastsAFailingDisk(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "audit")
	check(t, os.WriteFile(dir, nil, 0o600))
	s := unstartedStore(dir, 0)
	run(t, s)
	s.Record(refusal(1, "/lost"))
	s.Record(refusal(1, "/lost"))
	equal(t, "dropped", list(t, s, &request{}).GetDropped(), 2)

	for _, path := range []string{"/a", "/b"} { // the second time, the open file goes too
		check(t, os.RemoveAll(dir))
		s.Record(refusal(1, path))
		equal(t, "paths", paths(list(t, s, &request{})), path)
	}
}

func TestQuery_PageMerges(t *testing.T) {
	source := func(seconds ...int64) *ipfv1.ListAuditResponse {
		s := &ipfv1.ListAuditResponse{Total: 10, Dropped: 1}
		for _, at := range slices.Backward(seconds) {
			s.Items = append(s.Items, &ipfv1.AuditRecord{Time: &timestamppb.Timestamp{Seconds: at}, Path: fmt.Sprint(at)})
		}
		return s
	}
	q := must(ParseQuery(&request{Skip: 1, Limit: 4}))
	page := q.Page(source(1, 4, 5), source(), source(2, 3, 6))
	equal(t, "page", paths(page), "5 4 3 2")
	equal(t, "total", page.GetTotal(), 30)
	equal(t, "dropped", page.GetDropped(), 3)
}

func BenchmarkStore_List(b *testing.B) {
	s := unstartedStore(b.TempDir(), DefaultMaxBytes)
	fill(s, 150, 5000)
	run(b, s)
	for name, req := range map[string]*request{"newest": {}, "address": {Prefix: "10.9.0.1"}} {
		b.Run(name, func(b *testing.B) {
			records := list(b, s, &request{}).GetTotal()
			for b.Loop() {
				list(b, s, req)
			}
			b.ReportMetric(float64(records), "records")
		})
	}
}
