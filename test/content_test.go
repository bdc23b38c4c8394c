package test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/geo/geotest"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

func saveFile(t *testing.T, content string) string {
	t.Helper()
	return saveDatabase(t, []byte(content))
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	noError(t, err)
	return data
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// furnish gives a cluster every kind of content, most of it under an
// application's name. It returns the secret of a reader's token.
func furnish(t *testing.T, n *harness.Node, app string) (secret string) {
	t.Helper()
	hash := harness.Ctl{Stdin: "open sesame\n"}.Run(t, "hash-password", "--cost", "4").OK().Stdout
	site := fmt.Sprintf("%s-site.test {\n ip_filter {\n  deny 10.6.0.0/16\n }\n rate_limit 500/s\n"+
		" handle /private/* {\n  basic_auth {\n   ann %s  }\n }\n}\n", app, hash)
	feed := newPublisher(t, "2001:db8:feed::/48\n")
	for _, line := range []string{
		"geoip load " + saveDatabase(t, geotest.Countries(t, map[string]string{"10.44.0.0/16": "GB", "2001:db8:81::/48": "JP"})),
		"deny " + badRange + " --expires 2120-01-02 --reason scanner",
		"trust 10.1.0.0/16",
		"app create APP --host APP.test,*.APP.test",
		"route create /admin/* --app APP",
		"policy set --app APP --block-countries GB --rate-limit 1000/m --ban-after 50 --deny-body generic",
		"policy set --app APP --route /admin/* --default deny",
		"allow 10.2.0.0/16 2001:db8:2::/48 --app APP --route /admin/*",
		"import " + saveFile(t, "10.3.0.0/16\n") + " --app APP --reason imported",
		"feed add APP-list " + feed.URL + "/list?key=k --app APP --every never",
		"apply -f " + saveFile(t, site),
		"app create APP-old --host APP-old.test",
		"deny 10.5.0.0/16 --app APP-old",
		"app delete APP-old --keep-rules",
	} {
		n.Ctl(strings.Fields(strings.ReplaceAll(line, "APP", app))...).OK()
	}
	env := harness.Env{"IPF_ADDR": n.Addr(harness.GRPC), "IPF_TOKEN": n.AdminToken(), "IPF_TIMEOUT": harness.Patience.String()}
	harness.Ctl{Env: env, Stdin: "10.4.0.1 never flood\n"}.Run(t, "ban", "-", "--app", app).OK()
	return strings.TrimSpace(n.Ctl("token", "create", app+"-reader", "--role", "reader").OK().Stdout)
}

// wantFurnished requires a node to judge requests by what furnish gave it.
func wantFurnished(t *testing.T, n *harness.Node, app string) {
	t.Helper()
	const noUpstream = http.StatusNotFound // allowed
	n.WaitAnswer(badClient, denied)
	for _, c := range []struct {
		host, path, client string
		want               int
	}{
		{".test", "/", goodClient, noUpstream},
		{".test", "/", "10.44.0.1", denied},
		{".test", "/", "10.3.0.1", denied},
		{".test", "/", "10.4.0.1", denied},
		{".test", "/", "10.5.0.1", noUpstream},
		{".test", "/", "2001:db8:feed::1", denied},
		{".test", "/admin/x", goodClient, denied},
		{".test", "/admin/x", "2001:db8:2::1", noUpstream},
		{"-site.test", "/", "10.6.0.1", denied},
		{"-site.test", "/private/x", goodClient, http.StatusUnauthorized},
	} {
		if a := n.Get(harness.Proxy, c.path, "Host", app+c.host, "X-Forwarded-For", c.client); a.Status != c.want {
			t.Errorf("%s: %s%s%s for %s: got %s, want %d", n.Name, app, c.host, c.path, c.client, a, c.want)
		}
	}
}

// stateOf returns what a node holds, by way of a backup.
func stateOf(t *testing.T, n *harness.Node) *fsm.State {
	t.Helper()
	return stateIn(t, []byte(n.Ctl("backup", "-").OK().Stdout))
}

func stateIn(t *testing.T, backup []byte) *fsm.State {
	t.Helper()
	m, err := fsm.Restore(bytes.NewReader(backup))
	noError(t, err)
	return m.State()
}

// listContent has a line for each value that a restore replaces. It names each
// field, so that a later version with more of them lists the same.
func listContent(s *fsm.State) string {
	var b strings.Builder
	line := func(values ...any) { fmt.Fprintln(&b, values...) }
	when := func(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }
	scope := func(scope policy.Scope, users policy.Users) {
		p, _ := s.Policy(scope)
		defaults := policy.DefaultPolicy(scope)
		settings, usual := p.Values(), defaults.Values()
		maps.DeleteFunc(settings, func(name, value string) bool { return usual[name] == value })
		owned := s.Ownership(scope)
		line("  settings", settings, "users", users, "from a file", owned.Created, owned.Settings)
	}
	line("global")
	scope(policy.Global, nil)
	for app := range s.Apps() {
		line("app", app.Name, app.Hosts, app.PathPrefix, app.Upstream)
		scope(policy.Scope{App: app.Name}, app.Users)
		for _, r := range app.Routes {
			line("route", app.Name, r.Pattern, r.Upstream)
			scope(policy.Scope{App: app.Name, Route: r.Pattern}, r.Users)
		}
	}
	for r := range s.Rules(0) {
		line("rule", r.ID, r.Action, r.Target(), r.Scope.App, r.Scope.Route, r.Detached, r.Source, fmt.Sprintf("%.20q", r.Reason), r.Author, when(r.Created), when(r.Expires))
	}
	for o := range s.Offenders() {
		line("offender", o.Prefix, o.Bans, o.UnbanEpoch, when(o.Last), when(o.Until))
	}
	for _, stored := range s.Feeds {
		f := stored.GetFeed()
		line("feed", f.GetName(), f.GetUrl(), f.GetScope().GetApp(), f.GetAction(), f.GetEvery(), f.GetStatus().GetState(), f.GetStatus().GetPrefixes())
	}
	line("countries from", s.GeoIP.GetOrigin(), s.GeoIP.GetDatabaseType())
	for prefix, country := range s.Countries().All() {
		line("country", prefix, country)
	}
	for prefix, asn := range s.ASNs().Prefixes.All() {
		line("asn", prefix, asn, s.ASNs().Names[asn])
	}
	for list := range s.Lists() {
		for _, part := range list.Parts {
			line("list", list.Name, part.Source, part.Entries().Strings())
		}
	}
	return b.String()
}

// listAll adds to listContent what belongs to the cluster itself.
func listAll(s *fsm.State) string {
	lines := []string{fmt.Sprint("cluster ", s.ClusterID, " index ", s.Index, " last rule ", s.LastRuleID())}
	for _, t := range s.Tokens.All() {
		lines = append(lines, fmt.Sprintf("token %s %s %x", t.Name, t.Role, t.Hash[:]))
	}
	for _, w := range s.Webhooks {
		lines = append(lines, fmt.Sprintf("webhook %s %s %s %x", w.GetWebhook().GetName(), w.GetWebhook().GetUrl(), w.GetWebhook().GetEvents(), w.GetKey()))
	}
	for _, c := range s.Certificates {
		lines = append(lines, fmt.Sprintf("certificate %s %s %x", c.GetHost(), c.GetSerial(), sha256.Sum256(c.GetSealedKey())))
	}
	for _, f := range s.Files {
		lines = append(lines, fmt.Sprintf("file %s %x", f.GetKey(), sha256.Sum256(f.GetSealed())))
	}
	for e := range s.History.All() {
		lines = append(lines, fmt.Sprintln("event", e.Index(), e.Summary.GetAction(), e.Put.Len(), e.Removed.Len()))
	}
	for i := range lines {
		lines[i] = strings.TrimSpace(lines[i]) + "\n"
	}
	return strings.Join(lines, "") + listContent(s)
}

func wantSameLines(t *testing.T, what, got, want string) {
	t.Helper()
	if got == want {
		return
	}
	gotLines, wantLines := strings.Split(got, "\n"), strings.Split(want, "\n")
	only := func(these, others []string) []string {
		return slices.DeleteFunc(slices.Clone(these), func(line string) bool { return slices.Contains(others, line) })
	}
	t.Errorf("%s differs: it has %q, and lacks %q", what, only(gotLines, wantLines), only(wantLines, gotLines))
}

// verify requires every member to hold the same state, and returns how many there are.
func verify(t *testing.T, n *harness.Node) int {
	t.Helper()
	var resp ipfv1.VerifyClusterResponse
	n.Ctl("cluster", "verify", "-o", "json").OK().Decode(&resp)
	for _, m := range resp.GetMembers() {
		if len(m.GetHash()) != 64 || m.GetHash() != resp.GetMembers()[0].GetHash() {
			t.Fatalf("verify succeeded with %v", &resp)
		}
	}
	return len(resp.GetMembers())
}
