package export

import (
	"encoding/json"
	"errors"
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// denying returns a state that denies each prefix globally.
func denying(reason string, prefixes ...string) *policy.State {
	e := newEditor()
	for _, p := range prefixes {
		add(e, policy.Addition{Action: policy.Deny, Source: policy.Manual, Reason: reason, Author: "ann"}, netip.MustParsePrefix(p))
	}
	return must(e.Commit())
}

func TestAddressFormats(t *testing.T) {
	state := denying("", "2001:db8::/32", "192.0.2.128/25", "192.0.2.0/25", "255.255.255.255/32")
	for format, want := range map[string]string{
		"plain":   "192.0.2.0/24\n255.255.255.255/32\n2001:db8::/32\n",
		"haproxy": "192.0.2.0/24\n255.255.255.255/32\n2001:db8::/32\n",
		"nginx":   "deny 192.0.2.0/24;\ndeny 2001:db8::/32;\n",
		"nft": `add table inet ipf
add set inet ipf ipf_v4 { type ipv4_addr; flags interval; }
flush set inet ipf ipf_v4
add element inet ipf ipf_v4 {
  192.0.2.0/24,
  255.255.255.255/32,
}
add set inet ipf ipf_v6 { type ipv6_addr; flags interval; }
flush set inet ipf ipf_v6
add element inet ipf ipf_v6 {
  2001:db8::/32,
}
`,
		"ipset": `create ipf_v4 hash:net family inet maxelem 2147483647 -exist
create ipf_v4_new hash:net family inet maxelem 2147483647 -exist
flush ipf_v4_new
add ipf_v4_new 192.0.2.0/24
add ipf_v4_new 255.255.255.255/32
create ipf_v6 hash:net family inet6 maxelem 2147483647 -exist
create ipf_v6_new hash:net family inet6 maxelem 2147483647 -exist
flush ipf_v6_new
add ipf_v6_new 2001:db8::/32
swap ipf_v4_new ipf_v4
destroy ipf_v4_new
swap ipf_v6_new ipf_v6
destroy ipf_v6_new
`,
	} {
		if got := written(state, Options{Format: format}, t0); got != want {
			t.Errorf("%s: got\n%s\nwant\n%s", format, got, want)
		}
	}
}

func TestCSVCellsAreNeverFormulas(t *testing.T) {
	for reason, cell := range map[string]string{
		"=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@a": "'@a", "\ta": "'\ta", "\ra": "\"'\ra\"", "'a": "''a",
		"": "", "a=b": "a=b", "a,\"b\"\r\nü": "\"a,\"\"b\"\"\r\nü\"",
	} {
		want := "id,scope,prefix,action,source,reason,author,created_at,expires_at,country\n" +
			"1,global,192.0.2.0/24,deny,manual," + cell + ",ann,2030-01-01T00:00:00.000000005Z,,\n"
		if got := written(denying(reason, "192.0.2.0/24"), Options{Format: "csv"}, t0); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestJSON(t *testing.T) {
	e := denying("\"\\\x1b\x7f\u009b\u202e\U000e0001ü", "192.0.2.0/24").Edit(t0)
	ban := policy.Addition{Action: policy.Deny, Source: policy.Auto, Expires: t0.Add(time.Hour)}
	add(e, ban, netip.MustParsePrefix("::1/128"))
	ban.Scope = shop
	add(e, ban, netip.MustParsePrefix("::2/128"))
	state := must(e.Commit())

	const (
		head = `{"format":"ipf-rules","version":1,"rules":[` + "\n"
		one  = `{"id":1,"scope":"global","prefix":"192.0.2.0/24","action":"deny","source":"manual",` +
			`"reason":"\"\\\u001b\u007f\u009b\u202e\udb40\udc01ü","author":"ann","created_at":"2030-01-01T00:00:00.000000005Z","expires_at":null,"country":""}`
		two = `{"id":2,"scope":"global","prefix":"::1/128","action":"deny","source":"auto","reason":"","author":"",` +
			`"created_at":"2030-01-01T00:00:00.000000005Z","expires_at":"2030-01-01T01:00:00.000000005Z","country":""}`
	)
	for _, tt := range []struct {
		source policy.Source
		now    time.Time
		want   string
	}{
		{"", t0, head + one + ",\n" + two + "\n]}\n"},
		{policy.Auto, t0, head + two + "\n]}\n"},
		{policy.Auto, ban.Expires, head + "]}\n"},
	} {
		if got := written(state, Options{Format: "json", Source: tt.source}, tt.now); got != tt.want || !json.Valid([]byte(got)) {
			t.Errorf("got\n%s\nwant\n%s", got, tt.want)
		}
	}
}

func TestWritesAgainAfterAFailure(t *testing.T) {
	e := newEditor()
	for i := range 10_000 { // several chunks
		add(e, policy.Addition{Action: policy.Deny, Source: policy.Manual}, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 0}), 25))
	}
	state := must(e.Commit())
	r, closed := io.Pipe()
	check(r.Close())
	for _, format := range Formats() {
		x := must(New(state, Options{Format: format}, t0))
		if _, err := x.WriteTo(closed); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("%s: got %v, want the writer's error", format, err)
		}
		var b strings.Builder
		if must(x.WriteTo(&b)); b.String() != written(state, Options{Format: format}, t0.Add(time.Hour)) {
			t.Errorf("%s: equal content has other bytes", format)
		}
	}
}

func TestNotes(t *testing.T) {
	for _, tt := range []struct {
		settings map[string]string
		options  Options
		want     string
	}{
		{nil, Options{}, ""},
		{nil, Options{Source: "feed:typo"}, "no rules from the source feed:typo"},
		{map[string]string{"mode": "observe"}, Options{}, "mode observe"},
		{map[string]string{"mode": "off"}, Options{}, "mode off"},
		{map[string]string{"default": "deny"}, Options{}, "denies by default"},
		{map[string]string{"default": "deny"}, Options{Format: "csv"}, ""},
		{map[string]string{"block-countries": "SE"}, Options{}, "by country"},
	} {
		e := newEditor()
		countries := policy.NewState().Countries().Edit()
		countries.Set(netip.MustParsePrefix("192.0.2.0/24"), policy.Country{'S', 'E'})
		check(e.SetCountries(countries.Table()))
		check(e.SetPolicy(policy.Global, tt.settings))
		got := strings.Join(must(New(must(e.Commit()), tt.options, t0)).Notes(), "\n")
		if !strings.Contains(got, tt.want) || (got == "") != (tt.want == "") {
			t.Errorf("%v, %v: got %q, want %q", tt.settings, tt.options, got, tt.want)
		}
	}
}

func TestRefusesBadOptions(t *testing.T) {
	for want, req := range map[string]*ipfv1.ExportRulesRequest{
		`"xml": want one of plain, nginx`: {Format: "xml"},
		`source "bans"`:                   {Source: "bans"},
		"only the formats nft and ipset":  {SetName: "a"},
		`"a; b"`:                          {Format: "nft", SetName: "a; b"},
		`"a\n"`:                           {Format: "NFT", SetName: "a\n"},
		"up to 24":                        {Format: "ipset", SetName: strings.Repeat("a", 25)},
		"no application":                  {Scope: &ipfv1.Scope{App: "blog"}},
	} {
		o, err := Parse(req)
		if err == nil {
			_, err = New(denying(""), o, t0)
		}
		if !errors.Is(err, errs.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %s", req, err, want)
		}
	}
}
