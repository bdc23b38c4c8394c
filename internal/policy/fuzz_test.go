package policy

import (
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"
)

func seed(f *testing.F, texts ...string) {
	for _, text := range texts {
		f.Add(text)
	}
}

// checkReadsBack wants parse to leave its own result alone, and reports whether
// it took text. Snapshots rely on that.
func checkReadsBack(t *testing.T, parse func(string) (string, error), text string) (string, bool) {
	t.Helper()
	once, err := parse(text)
	if err != nil {
		wantError(t, err, ErrInvalid)
		if strings.ContainsFunc(err.Error(), isASCIIControl) {
			t.Errorf("error %q holds a control character", err)
		}
		return "", false
	}
	if twice, err := parse(once); err != nil || twice != once {
		t.Errorf("%q gives %q, which gives %q, %v", text, once, twice, err)
	}
	return once, true
}

func FuzzParsePath(f *testing.F) {
	seed(f, "/", "/a/b.c/", "/A//../%2e%2E/b?q", `/a;x\..%5c%2f../b`, "/İſ%ff%25", "/a%2Fb/.././/c%2F")
	f.Fuzz(func(t *testing.T, target string) {
		p, err := ParsePath(target)
		if err != nil {
			wantError(t, err, ErrInvalid)
			return
		}
		// Neither the fast path nor the choice of dialects may lose a reading.
		raw, _, _ := strings.Cut(target, "?")
		var all []string
		for d := range dialects {
			if reading := d.read(upperSeparators.Replace(raw)); !slices.Contains(all, reading) {
				all = append(all, reading)
			}
		}
		same(t, "usual reading", p.String(), all[0])
		same(t, "readings", slices.Sorted(slices.Values(p.all())), slices.Sorted(slices.Values(all)))
		for _, reading := range all {
			same(t, "canonical form", (keepsEncodedSlash | keepsDots | keepsDoubleSlash).read(reading), reading)
		}

		// The usual reading is the standard library's, but for case and a final slash.
		fold := func(s string) string { return strings.ToLower(strings.ToUpper(s)) }
		same(t, "decoded", fold(trimSlash(must(url.PathUnescape(p.String())))), fold(path.Clean(must(url.PathUnescape(raw)))))
	})
}

func FuzzParsePattern(f *testing.F) {
	seed(f, "/*", "/Admin/../x/*", "/a%2a,b/", "/é%3B%20", "/a, /b none")
	f.Fuzz(func(t *testing.T, text string) {
		checkReadsBack(t, parseExemption, text)
		checkReadsBack(t, parsePathPrefix, text)
		if pattern, ok := checkReadsBack(t, ParsePattern, text); ok {
			own := must(ParsePath(strings.TrimSuffix(pattern, "*")))
			if patternRank(pattern, own.String()) == 0 {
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
		if host, ok := checkReadsBack(t, ParseHost, text); ok {
			same(t, "the same text in a request", CanonicalHost(strings.TrimSpace(text)), host)
		}
		if build(app("any", "", "*")).hosts.find(CanonicalHost(text), "/") == nil {
			t.Errorf("* does not match %q", text)
		}
	})
}

func FuzzParseUpstream(f *testing.F) {
	seed(f, "a:80", "HTTPS://A./", "http://[::1]:80", "http://a?#")
	f.Fuzz(func(t *testing.T, text string) {
		if upstream, _ := checkReadsBack(t, ParseUpstream, text); upstream != "" {
			u := must(url.Parse(upstream))
			same(t, "URL", u.Scheme+"://"+u.Host, upstream)
		}
	})
}

func FuzzParsePrefix(f *testing.F) {
	seed(f, "1.2.3.4/8", "::ffff:1.2.3.4/100", "fe80::1%a/64", "::/0", "::fffe:0:0/95")
	f.Fuzz(func(t *testing.T, text string) {
		checkReadsBack(t, func(text string) (string, error) {
			p, _, err := ParsePrefix(text)
			if err == nil && checkPrefix(p) != nil {
				t.Errorf("%q gives %v, which is not canonical", text, p)
			}
			return p.String(), err
		}, text)
	})
}

func FuzzParseDuration(f *testing.F) {
	seed(f, "1w2d3h4m5.6s", "36500d", "1ns", "1d-1h")
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := ParseDuration(text); err == nil {
			if d <= 0 || d > MaxDuration {
				t.Errorf("%q gives %v", text, d)
			}
			same(t, "duration", must(ParseDuration(FormatDuration(d))), d)
		}
	})
}
