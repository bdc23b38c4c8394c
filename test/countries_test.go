package test

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/format/geo/geotest"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// Clients by their country in testCountries.
const (
	german    = "192.0.2.1"
	french    = "198.51.100.1"
	british   = "203.0.113.1"
	japanese  = "2001:db8::1"
	stateless = "10.0.0.1"
)

var testCountries = map[string]string{"192.0.2.0/24": "DE", "198.51.100.0/24": "FR", "203.0.113.0/24": "GB", "2001:db8::/32": "JP"}

func saveDatabase(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "country.mmdb")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestCountriesInEveryScope(t *testing.T) {
	t.Parallel()
	c, upstream := harness.StartCluster(t, 3), newPublisher(t, "hello")
	c.Ctl("policy", "set", "--block-countries", "DE").Want(2, "geoip load")
	c.Ctl("geoip", "load", saveDatabase(t, geotest.Countries(t, map[string]string{"192.0.2.0/24": "EU"}))).Want(2, "no countries")
	wantStdout(t, c.Ctl("geoip", "status"), "No country table")
	wantStdout(t, c.Follower().Ctl("geoip", "load", saveDatabase(t, geotest.Countries(t, testCountries))), "4 prefixes from country.mmdb")
	c.Ctl("policy", "set", "--block-countries", "UK").Want(2, "GB")

	for _, app := range []string{"shop", "blog"} {
		c.Ctl("app", "create", app, "--host", app+".test", "--upstream", upstream.URL).OK()
		c.Ctl("route", "create", "/admin/*", "--app", app).OK()
	}
	type refusals map[string][]string // clients by page
	check := func(want refusals) {
		t.Helper()
		c.WaitSettled()
		for _, n := range c.Nodes {
			for _, page := range []struct{ host, path string }{{"blog.test", "/"}, {"shop.test", "/"}, {"shop.test", "/admin/x"}} {
				var refused []string
				for _, client := range []string{german, french, british, japanese, stateless} {
					if a := n.Get(harness.Proxy, page.path, "Host", page.host, "X-Forwarded-For", client); a.Status == denied {
						refused = append(refused, client)
					} else if a.Status != allowed {
						t.Fatalf("%s, for %s: %s", n.Name, client, a)
					}
				}
				if !slices.Equal(refused, want[page.host+page.path]) {
					t.Errorf("%s refuses %v at %v, want %v", n.Name, refused, page, want[page.host+page.path])
				}
			}
		}
	}

	c.Ctl("policy", "set", "--block-countries", "de").OK()
	c.Ctl("policy", "set", "--app", "shop", "--block-countries", "FR").OK()
	c.Ctl("policy", "set", "--app", "shop", "--route", "/admin/*", "--block-countries", "JP,ZZ").OK()
	check(refusals{"blog.test/": {german}, "shop.test/": {german, french}, "shop.test/admin/x": {german, french, japanese, stateless}})

	allow := func(codes string, scope ...string) harness.Result {
		return c.Ctl(append([]string{"policy", "set", "--block-countries", "none", "--allow-countries", codes}, scope...)...)
	}
	if r := allow("DE,FR,GB,ZZ").OK(); r.Stderr != "" {
		t.Errorf("want no warning from %s", r)
	}
	allow("DE,FR", "--app", "shop").Want(0, "ZZ", "private addresses")
	allow("FR", "--app", "shop", "--route", "/admin/*").OK()
	want := refusals{"blog.test/": {japanese}, "shop.test/": {british, japanese, stateless}, "shop.test/admin/x": {german, british, japanese, stateless}}
	check(want)

	for _, n := range c.Nodes {
		n.Kill()
	}
	for _, n := range c.Nodes {
		n.Start()
	}
	check(want)

	c.Ctl("deny", badRange).OK()
	for pattern, r := range map[string]harness.Result{
		`(?s)PREFIX +COUNTRY.*/24 +GB`: c.Ctl("rule", "list"),
		`Country: +GB`:                 c.Ctl("check", british),
		`Type: +Test-Country`:          c.Ctl("geoip", "status"),
	} {
		if !regexp.MustCompile(pattern).MatchString(r.Stdout) {
			t.Errorf("want %s in %s", pattern, r)
		}
	}
}

func TestCountriesFromAURL(t *testing.T) {
	t.Parallel()
	n, p := harness.StartNode(t), newPublisher(t, "<html>Log in</html>")
	status := func() *ipfv1.GetGeoIPResponse {
		var resp ipfv1.GetGeoIPResponse
		n.Ctl("geoip", "status", "-o", "json").OK().Decode(&resp)
		return &resp
	}
	n.Ctl("geoip", "load", p.URL).Want(exitFailed, "HTML page")

	database := geotest.Countries(t, testCountries)
	p.answer(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(database) }) // never a 304
	wantStdout(t, n.Ctl("geoip", "load", p.URL+"?key=secret"), "4 prefixes")
	n.Ctl("policy", "set", "--block-countries", "DE").OK()
	n.WantAnswer(german, denied)
	first := status()
	n.Ctl("feed", "refresh", "geoip").OK()
	if again := status(); !proto.Equal(again.GetInfo(), first.GetInfo()) || again.GetFeed().GetStatus().GetNextAt() != nil {
		t.Errorf("want no new table and no schedule: got %v after %v", again, first)
	}

	n.Ctl("geoip", "load", p.URL, "--every", "1s").OK()
	p.publish(string(geotest.Countries(t, map[string]string{"192.0.2.0/24": "FR", "198.51.100.0/24": "DE"})))
	n.WaitAnswer(french, denied)
	n.WantAnswer(german, allowed)

	p.publish(string(database[:len(database)/2]))
	n.Ctl("feed", "refresh", "geoip").Want(exitFailed, "cut off")
	n.WantAnswer(french, denied)

	n.Ctl("geoip", "load", saveDatabase(t, database)).OK()
	n.WantAnswer(german, denied)
	if f := status().GetFeed(); f != nil {
		t.Errorf("loading a file left the schedule of %v", f)
	}
}
