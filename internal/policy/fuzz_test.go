package policy

import (
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func seed(f *testing.F, texts ...string) {
	for _, text := range texts {
		f.Add(text)
	}
}

func FuzzParsePath(f *testing.F) {
	seed(f, "/", "/a/b.c/", "/A//../%2e%2E/b?q", `/a;x\..%5c%2f../b`, "/İſ%ff%25", "/a%2Fb/.././/c%2F")
	f.Fuzz(func(t *testing.T, target string) {
		p, err := ParsePath(target)
		if err != nil {
			testutil.WantError(t, err, errs.Invalid)
			return
		}
		// Neither the fast path nor the choice of quirks may lose a variant.
		raw, _, _ := strings.Cut(target, "?")
		var all []string
		for d := range quirkCombinations {
			if variant := d.normalize(upperSeparators.Replace(raw)); !slices.Contains(all, variant) {
				all = append(all, variant)
			}
		}
		same(t, "usual reading", p.String(), all[0])
		same(t, "readings", slices.Sorted(slices.Values(p.all())), slices.Sorted(slices.Values(all)))
		for _, variant := range all {
			same(t, "canonical form", (keepsEncodedSlash | keepsDots | keepsDoubleSlash).normalize(variant), variant)
		}

		// The canonical form is the standard library's, but for case and a final slash.
		fold := func(s string) string { return strings.ToLower(strings.ToUpper(s)) }
		same(t, "decoded", fold(trimSlash(must(url.PathUnescape(p.String())))), fold(path.Clean(must(url.PathUnescape(raw)))))
	})
}

func FuzzParsePattern(f *testing.F) {
	seed(f, "/*", "/.*", "/Ad%6Din*", "/Admin/../x/*", "/a%2a,b/", "/é%3B%20", "/a, /b none")
	f.Fuzz(func(t *testing.T, text string) {
		testutil.CheckReadsBack(t, parseExemption, text)
		testutil.CheckReadsBack(t, parsePathPrefix, text)
		if pattern, ok := testutil.CheckReadsBack(t, ParsePattern, text); ok {
			own := must(ParsePath(strings.Replace(pattern, "*", "x", 1)))
			if (&App{Routes: []Route{{Pattern: pattern}}}).routeFor(own.String()) == nil {
				t.Errorf("%q does not match %q", pattern, own)
			}
		}
		for _, s := range Settings {
			start := DefaultPolicy(Global)
			if p, err := start.With(map[string]string{s.Name: text}); err == nil {
				same(t, "policy", must(new(Policy).With(p.Values())), p)
			}
		}
	})
}

func FuzzParseHost(f *testing.F) {
	seed(f, "A.example.com.:80", "*.a", "*", "[::FFFF:1.2.3.4]:1", "fe80::1%a", "1.2.3.4.")
	f.Fuzz(func(t *testing.T, text string) {
		if host, ok := testutil.CheckReadsBack(t, netaddr.ParseHost, text); ok {
			same(t, "the same text in a request", netaddr.CanonicalHost(strings.TrimSpace(text)), host)
		}
		if build(app("any", "", "*")).hosts.find(netaddr.CanonicalHost(text), "/") == nil {
			t.Errorf("* does not match %q", text)
		}
	})
}

func FuzzParsePrefix(f *testing.F) {
	seed(f, "1.2.3.4/8", "::ffff:1.2.3.4/100", "fe80::1%a/64", "::/0", "::fffe:0:0/95")
	f.Fuzz(func(t *testing.T, text string) {
		testutil.CheckReadsBack(t, func(text string) (string, error) {
			p, _, err := netaddr.ParsePrefix(text)
			if err == nil && NewState().Edit(t0).checkEntries(Entries{Prefixes: []netip.Prefix{p}}, nil) != nil {
				t.Errorf("%q gives %v, which is not canonical", text, p)
			}
			return p.String(), err
		}, text)
	})
}
