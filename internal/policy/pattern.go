package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// parseExemption returns the canonical form of an exact path or a pattern with a wildcard.
func parseExemption(text string) (string, error) {
	if !strings.Contains(text, "*") {
		return parseConfiguredPath("path", text, strings.TrimSpace(text))
	}
	pattern, err := parsePattern("path", text)
	if pattern == "/*" {
		return "", errs.BadValue("path", text, "that is every path; set the mode to off instead")
	}
	return pattern, err
}

// ParsePattern checks a route's pattern and returns its canonical form: a path such as
// "/login", a subtree such as "/admin/*", or a stem such as "/admin*", which covers every
// path that starts with /admin.
func ParsePattern(text string) (string, error) {
	return parsePattern("route pattern", text)
}

func parsePattern(what, text string) (string, error) {
	base, wild := strings.CutSuffix(strings.TrimSpace(text), "*")
	if strings.Contains(base, "*") {
		return "", errs.BadValue(what, text, `"*" may stand only at the end, as in /admin/* or /admin*`)
	}
	stem := IsStem(text)
	if stem {
		base += "x" // the last segment goes on, so the dot of "/.*" is no dot segment
	}
	path, err := parseConfiguredPath(what, text, base)
	switch {
	case err != nil:
		return "", err
	case stem:
		return strings.TrimSuffix(path, "x") + "*", nil
	case wild:
		return strings.TrimSuffix(path, "/") + "/*", nil
	}
	return trimSlash(path), nil
}

// IsStem reports whether a pattern has its wildcard within a segment, as "/admin*" has.
func IsStem(pattern string) bool {
	base, wild := strings.CutSuffix(strings.TrimSpace(pattern), "*")
	return wild && !strings.HasSuffix(base, "/")
}

// parseConfiguredPath returns the canonical form of raw, which must have no other variant. Errors
// quote text, of which raw is a part.
func parseConfiguredPath(what, text, raw string) (string, error) {
	p, problem := normalizePath(raw, literalQuirks)
	for i, other := range p.variants {
		if i > 0 {
			problem = fmt.Sprintf("backends read it as either %.60s or %.60s", p.canonical, other)
			break
		}
	}
	switch {
	case strings.Contains(raw, "?"):
		problem = "paths match without their query"
	case len(p.canonical) > MaxPatternLen:
		problem = fmt.Sprintf("longer than %d bytes", MaxPatternLen)
	}
	if problem != "" {
		return "", errs.BadValue(what, text, problem)
	}
	return p.canonical, nil
}

// parsePathPrefix returns an application's prefix with no final slash, so that
// the root is empty.
func parsePathPrefix(text string) (string, error) {
	if text == "" {
		return "", nil
	}
	if IsStem(text) {
		return "", errs.BadValue("path prefix", text, `it covers whole segments, so leave out the "*"`)
	}
	pattern, err := parsePattern("path prefix", text)
	return patternBase(pattern), err
}

// Exempts reports whether p's exempt paths cover all of a canonical path or pattern.
func (p *Policy) Exempts(path string) bool {
	return slices.ContainsFunc(p.ExemptPaths, func(exempt string) bool { return path == exempt || wildcardCovers(exempt, path) })
}

// wildcardCovers reports whether pattern ends in * and covers all of a canonical path or
// pattern. Of two that cover one path, the shorter covers all of the longer.
func wildcardCovers(pattern, path string) bool {
	if base, subtree := strings.CutSuffix(pattern, "/*"); subtree {
		return isUnder(path, base)
	}
	stem, wild := strings.CutSuffix(pattern, "*")
	return wild && strings.HasPrefix(path, stem)
}

// Overlap reports whether some path matches both of two canonical patterns.
func Overlap(a, b string) bool {
	return trimSlash(a) == trimSlash(b) || wildcardCovers(a, b) || wildcardCovers(b, a)
}

// patternBase returns the path that a pattern starts at, with no final slash.
func patternBase(pattern string) string {
	return strings.TrimSuffix(strings.TrimSuffix(pattern, "*"), "/")
}

// isUnder reports whether path is base or lies below it.
func isUnder(path, base string) bool {
	rest, ok := strings.CutPrefix(path, base)
	return ok && (rest == "" || rest[0] == '/')
}

// trimSlash removes the final slash of any path but the root.
func trimSlash(path string) string {
	if path == "/" {
		return path
	}
	return strings.TrimSuffix(path, "/")
}
