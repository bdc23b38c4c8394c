package export

import (
	"errors"
	"flag"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"go4.org/netipx"
	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
)

// TestMain fixes rapid's seed. Pass -rapid.seed=0 for a random one.
func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.checks", "1000")
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

var (
	t0   = time.Date(2030, 1, 1, 0, 0, 0, 5, time.UTC)
	shop = policy.Scope{App: "shop"}
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func newEditor() *policy.Editor {
	e := policy.NewState().Edit(t0)
	check(e.CreateApp(policy.App{Name: shop.App, Hosts: []string{"shop.example"}}))
	return e
}

func add(e *policy.Editor, a policy.Addition, prefixes ...netip.Prefix) {
	_, _, err := e.AddRules(a, prefixes)
	check(err)
}

func written(state *policy.State, o Options, now time.Time) string {
	var b strings.Builder
	if n := must(must(New(state, o, now)).WriteTo(&b)); n != int64(b.Len()) {
		panic("WriteTo miscounts")
	}
	return b.String()
}

// crowded draws prefixes that often nest and touch, at the ends of each family
// and on both sides of the mapped range.
var crowded = rapid.Custom(func(t *rapid.T) netip.Prefix {
	addr := netip.MustParseAddr(rapid.SampledFrom([]string{
		"0.0.0.0", "10.0.0.0", "255.255.255.248", "::", "::fffe:ffff:fff8", "::1:0:0:0", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:fff8",
	}).Draw(t, "base"))
	for range rapid.IntRange(0, 7).Draw(t, "offset") {
		addr = addr.Next()
	}
	hostBits := rapid.SampledFrom([]int{0, 0, 1, 1, 2, 3, 4, 31, 32, 33, 48, 127, 128}).Draw(t, "host bits")
	return must(addr.Prefix(max(0, addr.BitLen()-hostBits)))
})

func TestAgreesWithTheFilter(t *testing.T) {
	sources := []policy.Source{policy.Manual, policy.Auto, "feed:a", "feed:b"}
	scopes := rapid.SampledFrom([]policy.Scope{policy.Global, shop})
	rapid.Check(t, func(t *rapid.T) {
		o := Options{Scope: scopes.Draw(t, "scope"), Source: rapid.SampledFrom(append(sources, "", "")).Draw(t, "source")}
		// The reference lacks the denies that the export is to leave out.
		all, reference := newEditor(), newEditor()
		settings := map[string]string{"precedence": rapid.SampledFrom([]string{"longest-prefix", "deny-wins"}).Draw(t, "precedence")}
		check(all.SetPolicy(o.Scope, settings))
		check(reference.SetPolicy(o.Scope, settings))

		edges := []netip.Prefix{mapped}
		asns, members := trie.Table[policy.ASN]{}.Edit(), policy.Entries{Sets: []policy.Set{{ASN: 2}}}
		for _, p := range rapid.SliceOfN(crowded, 1, 6).Draw(t, "ASN table") {
			if !slices.ContainsFunc(edges[1:], p.Overlaps) {
				asns.Set(p, policy.ASN(1+len(edges)%2))
				edges = append(edges, p)
			}
		}
		members.Prefixes = rapid.SliceOfN(crowded, 0, 4).Draw(t, "members")
		edges = append(edges, members.Prefixes...)
		for _, e := range []*policy.Editor{all, reference} {
			check(errors.Join(e.SetASNs(policy.ASNTable{Prefixes: asns.Table()}), e.CreateList("x", false)))
			_, _, err := e.ChangeList("x", policy.Manual, members, policy.Entries{})
			check(err)
		}
		for range rapid.IntRange(0, 40).Draw(t, "rules") {
			a := policy.Addition{
				Scope:   scopes.Draw(t, "in"),
				Action:  rapid.SampledFrom([]policy.Action{policy.Deny, policy.Deny, policy.Allow, policy.Trust}).Draw(t, "action"),
				Source:  rapid.SampledFrom(sources).Draw(t, "from"),
				Expires: rapid.SampledFrom([]time.Time{{}, t0.Add(time.Hour), t0.Add(time.Minute)}).Draw(t, "expires"),
			}
			p := crowded.Draw(t, "prefix")
			edges = append(edges, p)
			set := rapid.SampledFrom([][]policy.Set{nil, nil, nil, nil, {{List: "x"}}, {{ASN: 1}}}).Draw(t, "set")
			add := func(e *policy.Editor) {
				_, _, err := e.AddRules(a, []netip.Prefix{p}, set...)
				check(err)
			}
			add(all)
			if a.Action != policy.Deny || (a.Scope == o.Scope && (o.Source == "" || o.Source == a.Source)) {
				add(reference)
			}
		}

		now := t0.Add(time.Minute)
		var got []netip.Prefix
		var builder netipx.IPSetBuilder
		for line := range strings.FieldsSeq(written(must(all.Commit()), o, now)) {
			got = append(got, netip.MustParsePrefix(line))
			builder.AddPrefix(got[len(got)-1])
		}
		set := must(builder.IPSet())
		if !slices.Equal(got, set.Prefixes()) {
			t.Fatalf("got %v, but the fewest prefixes are %v", got, set.Prefixes())
		}

		// Both answers are constant between edges, so this covers every address.
		state := must(reference.Commit())
		for _, p := range append(edges, got...) {
			last := netipx.PrefixLastIP(p)
			for _, addr := range []netip.Addr{p.Addr().Prev(), p.Addr(), last, last.Next()} {
				want := addr.IsValid() && !addr.Is4In6() &&
					!state.Decide(policy.Request{Client: addr, Host: "shop.example", Time: now}, nil).Allowed()
				if set.Contains(addr) != want {
					t.Fatalf("%s: want denied = %t, got the export %v", addr, want, got)
				}
			}
		}
	})
}

func BenchmarkMillionRules(b *testing.B) {
	e, random := newEditor(), rand.New(rand.NewPCG(1, 1))
	for source, n := range map[policy.Source]int{policy.Manual: 600_000, "feed:a": 300_000, policy.Auto: 100_000} {
		prefixes := make([]netip.Prefix, n)
		for i := range prefixes {
			v := random.Uint32()
			prefixes[i] = netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(v >> 24), byte(v >> 16), byte(v >> 8), byte(v)}), 32)
		}
		add(e, policy.Addition{Action: policy.Deny, Source: source, Reason: "listed"}, prefixes...)
	}
	state := must(e.Commit())
	for _, format := range []string{"plain", "csv", "json"} {
		b.Run(format, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				must(must(New(state, Options{Format: format}, t0)).WriteTo(io.Discard))
			}
		})
	}
}
