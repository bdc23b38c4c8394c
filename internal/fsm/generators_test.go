package fsm

import (
	"crypto/sha256"
	"net/netip"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"
	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The generators draw from few values, so that commands meet each other's work.
// The last values of a list are mostly bad ones.

var (
	epoch    = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	prefixes = []string{"10.0.0.0/8", "10.1.0.0/16", "10.1.2.3/32", "0.0.0.0/0", "2001:db8::/32", "2001:db8::1/128", "::/0"}
	patterns = []string{"/admin/*", "/Login", "/a%2fb", "/%ff", "/%2541", "/é/*", "/Adm*", "no-slash"}
)

func pick[T any](t *rapid.T, values ...T) T { return rapid.SampledFrom(values).Draw(t, "value") }

func some[T any](t *rapid.T, most int, values ...T) []T {
	return rapid.SliceOfN(rapid.SampledFrom(values), 0, most).Draw(t, "values")
}

func drawScope(t *rapid.T) *ipfv1.Scope {
	return pick(t, nil, &ipfv1.Scope{App: "shop"}, &ipfv1.Scope{App: "shop", Route: patterns[0]},
		&ipfv1.Scope{App: "blog"}, &ipfv1.Scope{App: "shop", Route: pick(t, patterns...)})
}

func drawApp(t *rapid.T) *ipfv1.App {
	return &ipfv1.App{
		Name: pick(t, "shop", "blog", "Bad Name"), Hosts: []string{pick(t, "shop.example", "*.example", "BLOG.example.", "a b")},
		PathPrefix: pick(t, "", "", "/admin", "/%2541", "/%ff"), Upstream: drawUpstream(t), UpstreamSettings: drawUpstreamSettings(t),
	}
}

func drawUpstream(t *rapid.T) string {
	return pick(t, "", "http://127.0.0.1:9000", "HTTP://Backend.example/", "h2c://127.0.0.1:9000", "ftp://x")
}

const someCA = "-----BEGIN CERTIFICATE-----\nAAEC\n-----END CERTIFICATE-----"

func drawUpstreamSettings(t *rapid.T) map[string]string {
	return pick(t, nil, nil, map[string]string{"upstream-verify": "off", "upstream-upgrades": "derp"},
		map[string]string{"upstream-ca": someCA, "upstream-server-name": "nas.example"}, map[string]string{"upstream-upgrades": "h2c"})
}

func drawRoute(t *rapid.T) *ipfv1.Route {
	return &ipfv1.Route{App: pick(t, "shop", "blog"), Pattern: pick(t, patterns...), Upstream: drawUpstream(t), UpstreamSettings: drawUpstreamSettings(t)}
}

func drawHash(t *rapid.T) []byte {
	return append(make([]byte, pick(t, 31, 31, 31, 3)), pick[byte](t, 1, 2, 3))
}

func drawAddRules(t *rapid.T, now time.Time) *ipfv1.Command_AddRules {
	c := &ipfv1.Command_AddRules{
		Scope: drawScope(t), Action: pick(t, "deny", "allow", "trust", "deny", "dney"),
		Source: pick(t, "manual", "auto", "feed:x", "feed:y"), Reason: pick(t, "", "abuse", "a\nb\x00"),
	}
	for _, p := range some(t, 4, prefixes...) {
		c.Prefixes = netaddr.AppendPacked(c.Prefixes, netip.MustParsePrefix(p))
	}
	c.Prefixes = append(c.Prefixes, pick(t, "", "", "", "", "\xff")...)
	c.Sets = pick(t, nil, nil, some(t, 2, "@office", "AS1", "@none"))
	switch d := pick(t, time.Second, time.Hour, time.Minute+1, -time.Second); pick(t, "", "ttl", "date", "forever") {
	case "ttl":
		c.Lifetime = &ipfv1.Command_AddRules_Ttl{Ttl: durationpb.New(d)}
	case "date":
		c.Lifetime = &ipfv1.Command_AddRules_ExpiresAt{ExpiresAt: timestamppb.New(now.Add(d))}
	case "forever":
		c.Lifetime = &ipfv1.Command_AddRules_Forever{Forever: true}
	}
	return c
}

func drawMembers(t *rapid.T) *ipfv1.Entries {
	return &ipfv1.Entries{Prefixes: drawAddRules(t, epoch).GetPrefixes(), Sets: some(t, 2, "home.example", "home.example/64", "AS1")}
}

func drawListChange(t *rapid.T) *ipfv1.Command {
	switch name := pick(t, "office", "office", "tor"); pick(t, "edit", "edit", "resolve", "asns", "delete", "feed", "proxy") {
	case "resolve":
		host := &ipfv1.Host{Name: "home.example", Addresses: some(t, 2, "10.1.2.3", "2001:db8::1"), Error: pick(t, "", "no answer")}
		return &ipfv1.Command{Change: &ipfv1.Command_ResolveHosts_{ResolveHosts: &ipfv1.Command_ResolveHosts{Hosts: []*ipfv1.Host{host}}}}
	case "asns":
		table := &ipfv1.ASNs{Prefixes: []byte{8, 10}, Numbers: []byte{0, 0, 0, pick[byte](t, 1, 2, 0)}, Names: map[uint32]string{1: "One", 2: "Two"}}
		return &ipfv1.Command{Change: &ipfv1.Command_LoadAsns{LoadAsns: table}}
	case "delete":
		return &ipfv1.Command{Change: &ipfv1.Command_DeleteList{DeleteList: name}}
	case "feed":
		f := &ipfv1.StoredFeed{Feed: &ipfv1.Feed{Name: "x", List: pick(t, name, ""), Every: "1h", Action: pick(t, "deny", "allow")}}
		return &ipfv1.Command{Change: &ipfv1.Command_UpdateFeed_{UpdateFeed: &ipfv1.Command_UpdateFeed{Feed: f, Fields: some(t, 3, "scope", "list", "every", "action")}}}
	case "proxy":
		return &ipfv1.Command{Change: &ipfv1.Command_SetProxyLists{SetProxyLists: &ipfv1.ProxyLists{Node: pick(t, "a", "b"), Lists: some(t, 1, name)}}}
	default:
		edit := &ipfv1.Command_EditList{Name: name, Create: pick(t, false, false, true), Add: drawMembers(t), Remove: pick(t, nil, drawMembers(t))}
		return &ipfv1.Command{Change: &ipfv1.Command_EditList_{EditList: edit}}
	}
}

func drawWebhookChange(t *rapid.T) *ipfv1.Command {
	switch name := pick(t, "ops", "ops", "chat", "Bad Name"); pick(t, "add", "delete", "test", "delivery", "notice") {
	case "add":
		hook := &ipfv1.StoredWebhook{Webhook: &ipfv1.Webhook{Name: name, Events: some(t, 2, "bans", "feeds")}, Key: drawHash(t)}
		return &ipfv1.Command{Change: &ipfv1.Command_AddWebhook{AddWebhook: hook}}
	case "delete":
		return &ipfv1.Command{Change: &ipfv1.Command_DeleteWebhook{DeleteWebhook: name}}
	case "test":
		return &ipfv1.Command{Change: &ipfv1.Command_TestWebhook{TestWebhook: name}}
	case "delivery":
		d := &ipfv1.Delivery{Revision: pick[uint64](t, 9, 5), Cursor: 9, BatchEnd: 11} // drawLog's webhook is applied at one of the two
		return &ipfv1.Command{Change: &ipfv1.Command_SetDelivery_{SetDelivery: &ipfv1.Command_SetDelivery{Name: name, Delivery: d}}}
	default:
		seen := &ipfv1.Conditions{Kind: pick(t, "member", "feed"), All: []*ipfv1.Condition{{Id: "x", Failing: pick(t, true, false)}}}
		return &ipfv1.Command{Change: &ipfv1.Command_Notice_{Notice: &ipfv1.Command_Notice{Conditions: seen, Event: pick(t, FeedFailed, "")}}}
	}
}

func drawCertificateChange(t *rapid.T) *ipfv1.Command {
	name, data := pick(t, "a.example", "challenges/a", "acme/users/a"), pick(t, nil, []byte("1"), []byte("2"))
	return pick(t,
		&ipfv1.Command{Change: &ipfv1.Command_PutCertificate{PutCertificate: &ipfv1.StoredCertificate{Host: name, Chain: data, SealedKey: data, Failures: 1}}},
		&ipfv1.Command{Change: &ipfv1.Command_RenewCertificate{RenewCertificate: name}},
		&ipfv1.Command{Change: &ipfv1.Command_DeleteCertificate{DeleteCertificate: name}},
		&ipfv1.Command{Change: &ipfv1.Command_PutFile{PutFile: &ipfv1.StoredFile{Key: name, Sealed: data}}},
		&ipfv1.Command{Change: &ipfv1.Command_DeleteFiles{DeleteFiles: pick(t, name, "acme")}},
		&ipfv1.Command{Change: &ipfv1.Command_Reseal_{Reseal: &ipfv1.Command_Reseal{Name: name, Old: data, Sealed: []byte("3")}}},
		&ipfv1.Command{Change: &ipfv1.Command_SetLease_{SetLease: &ipfv1.Command_SetLease{
			Name: name, Holder: pick(t, "n1", "n2"), Duration: durationpb.New(pick(t, 0, time.Second, time.Hour)),
		}}})
}

func drawSettings(t *rapid.T) map[string]string {
	settings := map[string]string{}
	for _, s := range some(t, 3, [][2]string{
		{"default", "deny"}, {"precedence", "deny-wins"}, {"precedence", "longest-prefix"}, {"retention", "90s"},
		{"retention", "1500ms"}, {"exempt-paths", "none"}, {"exempt-paths", "/login,/a%2cb,/%2541"}, {"exempt-paths", "/%ff"}, {"exempt-paths", "/static/*"},
		{"block-countries", "DE"}, {"deny-body", "empty"}, {"mode", "observe"}, {"mode", "loud"}, {"colour", "red"},
		{"deny-body", "page"}, {"contact", "Ann, or Bo"}, {"page-template", "<p>\n{{.Address}}"}, {"page-template", "{{if"},
		{"satisfy", "any"}, {"upstream-ca", someCA},
	}...) {
		settings[s[0]] = s[1]
	}
	return settings
}

func drawSites(t *rapid.T) *ipfv1.Command_ApplySites {
	declare := func() *ipfv1.Command_Declaration {
		return &ipfv1.Command_Declaration{
			Rules:    map[string][]byte{pick(t, "deny", "allow"): netaddr.AppendPacked(nil, netip.MustParsePrefix(pick(t, prefixes...)))},
			Settings: pick(t, nil, map[string]string{"default": "allow"}, map[string]string{"mode": "off", "rate-limit": "5/s"}),
			Users:    pick(t, nil, map[string]string{"ann": policy.PlaceholderHash}),
		}
	}
	site := &ipfv1.Command_Site{App: &ipfv1.App{Name: pick(t, "shop", "*.site"), Hosts: []string{"*.site"}}, Own: declare()}
	for _, pattern := range some(t, 1, "/admin/*", "/login") {
		site.App.Routes, site.OfRoutes = []*ipfv1.Route{{Pattern: pattern}}, []*ipfv1.Command_Declaration{declare()}
	}
	lists := pick(t, nil, map[string]*ipfv1.Entries{pick(t, "office", "tor"): drawMembers(t)})
	return &ipfv1.Command_ApplySites{Lists: lists, Global: pick(t, nil, declare()), Sites: some(t, 1, site), Prune: pick(t, true, false)}
}

func drawCommand(t *rapid.T, now time.Time) *ipfv1.Command {
	cmd := &ipfv1.Command{Time: timestamppb.New(now), Author: pick(t, "ann", "bob")}
	if key := rapid.Byte().Draw(t, "key"); key > 3 {
		cmd.Key = []byte{key % 32}
	}
	if rapid.IntRange(0, 9).Draw(t, "webhook") == 5 {
		cmd.Change = drawWebhookChange(t).GetChange()
		return cmd
	}
	if rapid.IntRange(0, 9).Draw(t, "certificate") == 5 {
		cmd.Change = drawCertificateChange(t).GetChange()
		return cmd
	}
	switch rapid.IntRange(0, 40).Draw(t, "kind") {
	case 39:
		cmd.Change = &ipfv1.Command_EditRule_{EditRule: &ipfv1.Command_EditRule{
			Id: pick[uint64](t, 1, 2, 5), Reason: pick(t, nil, new("edited")), Terms: &ipfv1.Command_AddRules{Lifetime: drawAddRules(t, now).GetLifetime()},
		}}
	case 40:
		other := New()
		added := apply(t, other, &ipfv1.Command{Time: cmd.GetTime(), Change: &ipfv1.Command_AddRules_{AddRules: drawAddRules(t, now)}})
		undo, _ := undoOf(other, added.GetIndex(), now, pick(t, true, false))
		cmd.Change = undo.GetChange()
	case 2, 32, 33, 34, 35, 36, 37, 38:
		cmd.Change, cmd.ByAdmin = drawListChange(t).GetChange(), pick(t, true, false)
	case 1, 14:
		cmd.Change = &ipfv1.Command_CreateApp{CreateApp: drawApp(t)}
	case 3:
		cmd.Change = &ipfv1.Command_CreateRoute{CreateRoute: drawRoute(t)}
	case 4:
		cmd.Change = &ipfv1.Command_SetPolicy{SetPolicy: &ipfv1.Policy{Scope: drawScope(t), Settings: drawSettings(t)}}
	case 5:
		cmd.Change = &ipfv1.Command_DeleteRules_{DeleteRules: &ipfv1.Command_DeleteRules{IgnoreMissing: pick(t, true, false), Filter: &ipfv1.RuleFilter{
			Ids: some[uint64](t, 1, 1, 2, 5), Prefixes: some(t, 1, prefixes...), Scope: drawScope(t), Detached: pick(t, false, true),
		}}}
	case 6:
		cmd.Change = &ipfv1.Command_ExpireRules_{ExpireRules: &ipfv1.Command_ExpireRules{Limit: pick[uint32](t, 1, 100)}}
	case 7:
		cmd.Change = &ipfv1.Command_DeleteScope_{DeleteScope: &ipfv1.Command_DeleteScope{Scope: drawScope(t), KeepRules: pick(t, true, false)}}
	case 8:
		cmd.Change = &ipfv1.Command_UpdateApp_{UpdateApp: &ipfv1.Command_UpdateApp{App: drawApp(t), Fields: some(t, 2, "hosts", "upstream", "path_prefix", "name")}}
	case 9:
		cmd.Change = &ipfv1.Command_UpdateRoute{UpdateRoute: drawRoute(t)}
	case 10:
		cmd.Change = &ipfv1.Command_CreateToken{CreateToken: &ipfv1.StoredToken{
			Hash: drawHash(t), Token: &ipfv1.Token{Name: pick(t, "ci", "admin", ""), Role: pick(t, "admin", "reader", "king")},
		}}
	case 11:
		cmd.Change = &ipfv1.Command_RevokeToken{RevokeToken: pick(t, "ci", "admin")}
	case 12:
		cmd.Change = &ipfv1.Command_ResetAdminToken{ResetAdminToken: drawHash(t)}
	case 13:
		cmd.Change = &ipfv1.Command_Init_{Init: &ipfv1.Command_Init{ClusterId: pick(t, "one", "two"), AdminTokenHash: drawHash(t)}}
	case 19, 20:
		cmd.Change = &ipfv1.Command_AddBans_{AddBans: &ipfv1.Command_AddBans{Bans: []*ipfv1.Command_Ban{{
			Scope: drawScope(t), Prefix: netaddr.AppendPacked(nil, netip.MustParsePrefix(pick(t, prefixes[1:3]...))),
			LengthNs: int64(pick(t, time.Second, time.Hour, 0)), MaxNs: int64(pick(t, time.Hour, 0)),
		}}}}
	case 21:
		cmd.Change = &ipfv1.Command_ImportRules_{ImportRules: &ipfv1.Command_ImportRules{Runs: []*ipfv1.Command_AddRules{drawAddRules(t, now), drawAddRules(t, now)}}}
	case 22, 23:
		cmd.Change = &ipfv1.Command_AddFeed{AddFeed: &ipfv1.StoredFeed{Feed: &ipfv1.Feed{Name: pick(t, "x", "geoip"), Scope: drawScope(t), Action: "deny"}}}
	case 24:
		cmd.Change = &ipfv1.Command_RequestRefresh_{RequestRefresh: &ipfv1.Command_RequestRefresh{Name: "x", Force: pick(t, true, false)}}
	case 25, 26:
		cmd.Change = &ipfv1.Command_Refresh_{Refresh: &ipfv1.Command_Refresh{
			Name: "x", Revision: pick[uint64](t, 5, 7), // the test applies drawLog's feed at 5
			Status: &ipfv1.FeedStatus{State: "ok"},
			Add:    drawAddRules(t, now).GetPrefixes(), Remove: drawAddRules(t, now).GetPrefixes(),
		}}
	case 27:
		cmd.Change = &ipfv1.Command_DeleteFeed{DeleteFeed: "x"}
	case 28:
		cmd.Change = &ipfv1.Command_LoadCountries{LoadCountries: &ipfv1.Countries{Prefixes: []byte{8, 10}, Codes: []byte(pick(t, "DE", "FR", "UK"))}}
	case 29:
		cmd.Change = &ipfv1.Command_Checkpoint{Checkpoint: true}
	case 30:
		cmd.Change = &ipfv1.Command_Recover{Recover: "two"}
	case 31:
		other := New()
		apply(t, other, &ipfv1.Command{Change: &ipfv1.Command_Init_{Init: &ipfv1.Command_Init{ClusterId: "one", AdminTokenHash: drawHash(t)}}})
		apply(t, other, denyCommand("", now, 0, 3))
		cmd.Change = &ipfv1.Command_Restore{Restore: snapshotBytes(t, other.State().Backup())[pick(t, 0, 0, 1):]}
	case 16:
		cmd.Change = &ipfv1.Command_ApplySites_{ApplySites: drawSites(t)}
	case 17, 18:
		cmd.Key = nil // so that parts and activations meet
		whole, err := proto.Marshal(&ipfv1.Command{Change: denyCommand("", now, 0, 2).GetChange()})
		must(t, err)
		digest := sha256.Sum256(whole)
		cmd.Change = &ipfv1.Command_Stage_{Stage: &ipfv1.Command_Stage{Digest: digest[:], Part: pick[uint32](t, 0, 0, 1), Data: whole}}
		if pick(t, false, true) {
			cmd.Change = &ipfv1.Command_Activate{Activate: digest[:]}
		}
	default:
		cmd.Change = &ipfv1.Command_AddRules_{AddRules: drawAddRules(t, now)}
	}
	return cmd
}

// drawLog draws commands whose times mostly rise, as leaders' clocks do.
func drawLog(t *rapid.T) []*ipfv1.Command {
	now := epoch
	scopes := []*ipfv1.Command{ // or few commands would find theirs
		{Change: &ipfv1.Command_CreateApp{CreateApp: &ipfv1.App{Name: "shop", Hosts: []string{"shop.example"}}}},
		{Change: &ipfv1.Command_CreateRoute{CreateRoute: &ipfv1.Route{App: "shop", Pattern: patterns[0]}}},
		{Change: &ipfv1.Command_AddFeed{AddFeed: &ipfv1.StoredFeed{Feed: &ipfv1.Feed{Name: "x", Scope: &ipfv1.Scope{App: "shop"}, Action: "deny"}}}},
		{Change: &ipfv1.Command_EditList_{EditList: &ipfv1.Command_EditList{Name: "office", Create: true}}},
		{Change: &ipfv1.Command_AddWebhook{AddWebhook: &ipfv1.StoredWebhook{Webhook: &ipfv1.Webhook{Name: "ops"}}}},
	}
	return append(scopes, rapid.SliceOfN(rapid.Custom(func(t *rapid.T) *ipfv1.Command {
		now = now.Add(pick(t, time.Millisecond, 0, time.Second, 25*time.Minute, -time.Minute))
		return drawCommand(t, now)
	}), 25, 80).Draw(t, "log")...)
}
