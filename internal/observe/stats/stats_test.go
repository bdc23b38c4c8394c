package stats

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func client(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)})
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
		r.Record(&Request{Time: at})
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
	equal(t, "steps held", len(r.fine)+len(r.coarse), 361+289)

	r.Record(&Request{Time: noon, Outcome: Denied})
	equal(t, "denied after the clock was set back", sum(t, "1m", noon, r).GetTotal().GetDenied(), 1)
}

func TestQuery_SumsNodes(t *testing.T) {
	a, b := New(), New()
	germany := policy.Country{'D', 'E'}
	a.Record(&Request{Time: noon, Outcome: Denied, Client: client(1), Country: germany, App: "shop", Rule: 7})
	a.Record(&Request{Time: noon.Add(time.Minute), Outcome: Rejected, Client: client(2)})
	b.Record(&Request{Time: noon, Outcome: Limited, Client: client(1), Country: germany, App: "shop"})
	b.Record(&Request{Time: noon, Client: client(3), Country: policy.NoCountry, App: "shop"})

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
		req := Request{Time: noon.Add(time.Duration(i) * 100 * time.Microsecond), Outcome: Denied, Client: client(heavy + i)}
		if i%every < heavy {
			req.Client = client(i % every)
		}
		r.Record(&req)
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
		r.Record(&Request{Time: noon.Add(time.Duration(i) * 30 * time.Millisecond), App: fmt.Sprint("app", i)})
	}
	apps := sum(t, "1h", noon.Add(time.Minute), r).GetApps()
	equal(t, "rows", len(apps), maxApps+1)
	equal(t, "name", apps[0].GetName(), otherApps)
	equal(t, "its requests", apps[0].GetTraffic().GetAllowed(), 2*maxApps)
}
