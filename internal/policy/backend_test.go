package policy

import (
	"math/rand/v2"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A backend is what a server does to a path before it picks a handler. These are
// written apart from the quirks, with the standard library where it serves.
type backend []func(string) string

func decodeAll(p string) string { return must(url.PathUnescape(p)) }

func decodeButSlash(p string) string {
	return decodeAll(strings.NewReplacer("%2F", "%252F", "%2f", "%252F").Replace(p))
}

// removeDots follows RFC 3986, which leaves empty segments alone.
func removeDots(p string) string {
	var kept []string
	for segment := range strings.SplitSeq(p[1:], "/") {
		if segment == ".." {
			kept = kept[:max(len(kept), 1)-1]
		} else if segment != "." {
			kept = append(kept, segment)
		}
	}
	return "/" + strings.Join(kept, "/")
}

func replacing(pattern, with string) func(string) string {
	re := regexp.MustCompile(pattern)
	return func(p string) string { return re.ReplaceAllString(p, with) }
}

// backends returns every combination of one choice from each stage.
func backends() []backend {
	mergeSlashes, plainDots := replacing(`//+`, "/"), replacing(`(?i)%2e`, ".")
	all := []backend{nil}
	for _, stage := range [][]backend{
		{nil, {replacing(`\\`, "/")}},    // browsers' URL parser, IIS
		{nil, {replacing(`;[^/]*`, "")}}, // servlet containers
		{
			nil,                          // Express
			{decodeAll},                  // Flask
			{decodeAll, mergeSlashes},    // with merge_slashes
			{decodeButSlash},             // Go's ServeMux, unredirected
			{decodeAll, path.Clean},      // nginx
			{decodeAll, removeDots},      // without merge_slashes
			{decodeButSlash, path.Clean}, // Apache with NoDecode
			{path.Clean},                 // a router that cleans what was sent
			{path.Clean, decodeAll},      // and a backend behind it
			{removeDots, decodeAll},
			{plainDots, removeDots}, // new URL() in Node
			{plainDots, removeDots, decodeAll},
			{plainDots, path.Clean, decodeAll, path.Clean},
		},
	} {
		var longer []backend
		for _, b := range all {
			for _, choice := range stage {
				longer = append(longer, slices.Concat(b, choice))
			}
		}
		all = longer
	}
	return all
}

func (b backend) normalize(p string) string {
	for _, step := range b {
		p = step(p)
	}
	return p
}

// handlerFor returns the longest pattern that p matches byte for byte, but for a final slash.
func handlerFor(patterns []string, p string) (best string) {
	for _, pattern := range patterns {
		base, subtree := strings.CutSuffix(pattern, "/*")
		if !subtree && strings.TrimSuffix(p, "/") == base {
			return pattern
		}
		if subtree && strings.HasPrefix(p+"/", base+"/") && len(pattern) > len(best) {
			best = pattern
		}
	}
	return best
}

func randomPath(r *rand.Rand) string {
	segments := []string{"a", "a", "a", "b", "b", "health", "%61", "%62", "..", "..", ".", "%2e%2E", ".%2e", "%2e", "", "..;", "a;x", ";"}
	separators := []string{"/", "/", "/", "/", "/", "/", "%2F", "%2f", `\`, "%5C"}
	p := "/" + segments[r.IntN(len(segments))]
	for range r.IntN(6) {
		p += separators[r.IntN(len(separators))] + segments[r.IntN(len(segments))]
	}
	return p
}

func TestNoBackendReachesAHandlerThatRefuses(t *testing.T) {
	patterns := []string{"/*", "/a/*", "/a/b", "/a/b/*", "/a/a/*", "/b", "/b/a/*"}
	r, models := rand.New(rand.NewPCG(1, 13)), backends()
	allowed := 0
	for range 60 {
		changes, refuses := []change{app("shop", "", "shop")}, map[string]bool{}
		for _, pattern := range patterns {
			changes = append(changes, route("shop"+pattern))
			if refuses[pattern] = r.IntN(4) == 0; refuses[pattern] {
				changes = append(changes, set("shop"+pattern, "default", "deny"))
			}
		}
		s := build(append(changes, rule("", Deny, "10.6.6.6"), set("", "exempt-paths", "/health,/b/*"))...)
		for range 50 {
			sent := randomPath(r)
			req := request("10.1.1.1", "shop", sent)
			if !s.Decide(req, nil).Allowed() {
				continue
			}
			allowed++
			req.Client = must(netaddr.ParseAddr("10.6.6.6"))
			exempt := s.Decide(req, nil).Allowed()
			for i, b := range models {
				seen := b.normalize(sent)
				if handler := handlerFor(patterns, seen); refuses[handler] {
					t.Fatalf("%s is allowed, and backend %d serves it as %s from %s", sent, i, seen, handler)
				}
				if exempt && handlerFor([]string{"/health", "/b/*"}, seen) == "" {
					t.Fatalf("%s is exempt, and backend %d serves it as %s", sent, i, seen)
				}
			}
		}
	}
	if allowed < 1000 {
		t.Errorf("only %d of 3000 paths were allowed", allowed)
	}
}

func BenchmarkParsePath_Worst(b *testing.B) {
	const every = `/%2e./a;b\%5C%2F//%61`
	for name, target := range map[string]string{
		"short": strings.Repeat(every, maxVariantBytes/int(quirkCombinations)/len(every)),
		"long":  strings.Repeat("/a/b/..//", MaxPathLen/18),
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				must(ParsePath(target)).all()
			}
		})
	}
}
