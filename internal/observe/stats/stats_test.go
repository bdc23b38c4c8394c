package stats

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func client(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)})
}

// recordAt records a request as if [Recorder.Run] had seen the clock reach at.
func (r *Recorder) recordAt(at time.Time, req Request) {
	if floor(at.Unix(), fineStep) != r.start {
		r.endStep(at)
	}
	r.Record(&req)
}

func sum(t *testing.T, window string, end time.Time, nodes ...*Recorder) *ipfv1.GetStatsResponse {
	t.Helper()
	q, err := ParseQuery(&ipfv1.GetStatsRequest{Window: window}, end)
	if err != nil {
		t.Fatal(err)
	}
	var reports []*ipfv1.GetStatsResponse
	for _, n := range nodes {
		reports = append(reports, n.Report(q))
	}
	return q.Sum(reports...)
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func TestRecorder_Windows(t *testing.T) {
	r := New()
	end := noon.Add(30*time.Hour - time.Second)
	for at := noon; at.Before(end); at = at.Add(10 * time.Second) {
		if end.Sub(at) > fineSpan { // fewer steps make the test quicker
			r.recordAt(at.Truncate(coarseStep), Request{})
		} else {
			r.recordAt(at, Request{})
		}
	}
	for window, want := range map[string]struct{ steps, each int }{"1m": {6, 1}, "": {360, 1}, "2h": {24, 30}, "24h": {288, 30}} {
		got := sum(t, window, end, r)
		equal(t, window+" total", got.GetTotal().GetAllowed(), uint64(want.steps*want.each))
		equal(t, window+" steps", len(got.GetSeries()), want.steps)
		for _, step := range got.GetSeries() {
			equal(t, window+" step", step.GetTraffic().GetAllowed(), uint64(want.each))
		}
	}
	equal(t, "total after a quiet hour", sum(t, "1h", end.Add(time.Hour), r).GetTotal().GetAllowed(), 0)
	equal(t, "steps held", len(r.past.fine)+len(r.past.coarse), 361+289)

	r.recordAt(noon, Request{Outcome: Denied})
	equal(t, "denied after the clock was set back", sum(t, "1m", noon, r).GetTotal().GetDenied(), 1)
}

func TestQuery_SumsNodes(t *testing.T) {
	a, b := New(), New()
	germany := policy.Country{'D', 'E'}
	a.recordAt(noon, Request{Outcome: Denied, Client: client(1), Country: germany, App: "shop", Rule: 7})
	a.recordAt(noon.Add(time.Minute), Request{Outcome: Rejected, Client: client(2)})
	b.recordAt(noon, Request{Outcome: Limited, Client: client(1), Country: germany, App: "shop"})
	b.recordAt(noon, Request{Client: client(3), Country: policy.NoCountry, App: "shop"})

	got := sum(t, "1h", noon.Add(time.Minute), a, b)
	equal(t, "total", countsOf(got.GetTotal()), Counts{1, 1, 1, 1})
	equal(t, "time of the step", got.GetSeries()[353].GetTime().AsTime(), noon)
	equal(t, "step", countsOf(got.GetSeries()[353].GetTraffic()), Counts{1, 1, 1, 0})
	equal(t, "first country", got.GetCountries()[0].GetName(), "DE")
	equal(t, "countries", len(got.GetCountries()), 3)
	equal(t, "first application", countsOf(got.GetApps()[0].GetTraffic()), Counts{1, 1, 1, 0})
	equal(t, "clients", len(got.GetClients()), 1)
	equal(t, "client", got.GetClients()[0].GetClient(), "10.0.0.1")
	equal(t, "its refusals", got.GetClients()[0].GetRefused(), 2)
	equal(t, "rule", got.GetRules()[0].GetId(), 7)
}

func TestRecorder_FindsHeavyClientsInACrowd(t *testing.T) {
	r := New()
	const crowd, heavy, every = 300_000, 5, 100
	for i := range crowd {
		req := Request{Outcome: Denied, Client: client(heavy + i)}
		if i%every < heavy {
			req.Client = client(i % every)
		}
		r.recordAt(noon.Add(time.Duration(i)*100*time.Microsecond), req)
	}
	for _, c := range sum(t, "1h", noon.Add(time.Minute), r).GetClients()[:heavy] {
		if n := c.GetRefused(); n > crowd/every || n < crowd/every*9/10 {
			t.Errorf("%s was refused %d times, want nearly %d", c.GetClient(), n, crowd/every)
		}
	}
}

func TestRecorder_GathersTheQuietestApps(t *testing.T) {
	r := New()
	for i := range 3 * maxApps {
		r.recordAt(noon.Add(time.Duration(i)*30*time.Millisecond), Request{App: fmt.Sprint("app", i)})
	}
	apps := sum(t, "1h", noon.Add(time.Minute), r).GetApps()
	equal(t, "rows", len(apps), maxApps+1)
	equal(t, "name", apps[0].GetName(), otherApps)
	equal(t, "its requests", apps[0].GetTraffic().GetAllowed(), 2*maxApps)
}

func TestRecorder_RanksAScraperFirst(t *testing.T) {
	const others, requests, scrapersASN = 20_000, 100_000, 64500
	for _, tt := range []struct {
		name    string
		window  string
		span    time.Duration
		scraper func(n byte) string
		client  string // empty if no single one stands out
		network string
	}{
		{"in one step", "1m", time.Second, func(byte) string { return "203.0.113.77" }, "203.0.113.77", "203.0.113.0/24"},
		{"over several coarse steps", "24h", 15 * time.Minute, func(byte) string { return "203.0.113.77" }, "203.0.113.77", "203.0.113.0/24"},
		{"within a /64", "1h", time.Minute, func(n byte) string { return fmt.Sprintf("2001:db8:1:2::%x", n) }, "2001:db8:1:2::/64", "2001:db8:1::/48"},
		{"within a /24", "1h", time.Minute, func(n byte) string { return fmt.Sprint("203.0.113.", n) }, "", "203.0.113.0/24"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			random, nodes, sent := rand.New(rand.NewPCG(1, 2)), []*Recorder{New(), New(), New()}, uint64(0)
			for i := range requests {
				n := random.IntN(others)
				req := Request{Client: client(n * 256), ASN: policy.ASN(1 + n%5000)} // each in a network of its own
				if random.IntN(100) < 12 {
					req, sent = Request{Client: netip.MustParseAddr(tt.scraper(byte(n))), ASN: scrapersASN}, sent+1
				}
				nodes[random.IntN(len(nodes))].recordAt(noon.Add(tt.span/requests*time.Duration(i)), req)
			}
			got := sum(t, tt.window, noon.Add(tt.span), nodes...)
			for want, ranking := range map[string][]*ipfv1.TopSender{tt.client: got.GetBusiestClients(), tt.network: got.GetBusiestNetworks(), "AS64500": got.GetBusiestAsns()} {
				if first := ranking[0]; want != "" && (first.GetTarget() != want || first.GetRequests() > sent || first.GetRequests() < sent*95/100) {
					t.Errorf("the first is %v, want %s with nearly %d", first, want, sent)
				}
			}
			equal(t, "refused clients", len(got.GetClients()), 0)
		})
	}
}

func listSenders(senders []*ipfv1.TopSender) string {
	var rows []string
	for _, s := range senders {
		rows = append(rows, fmt.Sprint(s.GetTarget(), " ", s.GetRequests(), " ", s.GetRefused()))
	}
	return strings.Join(rows, ", ")
}

func TestRecorder_CountsTheRefusalsOfTheBusiest(t *testing.T) {
	r := New()
	for outcome := range outcomes {
		r.recordAt(noon, Request{Outcome: outcome, Client: client(1), ASN: 7})
	}
	r.recordAt(noon, Request{Client: client(2)})
	r.recordAt(noon, Request{Outcome: Rejected}) // its client was not found
	got := sum(t, "1m", noon, r)
	equal(t, "clients", listSenders(got.GetBusiestClients()), "10.0.0.1 4 2, 10.0.0.2 1 0")
	equal(t, "networks", listSenders(got.GetBusiestNetworks()), "10.0.0.0/24 5 2")
	equal(t, "systems", listSenders(got.GetBusiestAsns()), "AS7 4 2")
}

func TestRecorder_LosesNoRequestWhileStepsEnd(t *testing.T) {
	const senders, each = 8, 20_000
	r := New()
	r.endStep(noon)
	var sending sync.WaitGroup
	for i := range senders {
		sending.Go(func() {
			for range each {
				r.Record(&Request{Client: client(i)})
			}
		})
	}
	for i := range 20 {
		r.endStep(noon.Add(time.Duration(i) * fineStep))
		r.snapshot()
	}
	sending.Wait()
	got := sum(t, "1h", noon.Add(time.Hour-time.Second), r)
	equal(t, "total", got.GetTotal().GetAllowed(), senders*each)
	equal(t, "counter", r.Total(), Counts{Allowed: senders * each})
	equal(t, "networks", listSenders(got.GetBusiestNetworks()), fmt.Sprint("10.0.0.0/24 ", senders*each, " 0"))
}

// Run it with -cpu 1,2,8: the time should fall as processors are added.
func BenchmarkRecorder_Parallel(b *testing.B) {
	r := New()
	b.ReportAllocs()
	b.RunParallel(func(pb *testing.PB) {
		for i := 0; pb.Next(); i++ {
			r.Record(&Request{Client: client(i % 100_000), ASN: policy.ASN(1 + i%1000)})
		}
	})
}
