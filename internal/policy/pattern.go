package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// parseExemption returns the canonical form of an exact path or a subtree.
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

// ParsePattern checks a route's pattern and returns its canonical form: a path
// such as "/login", or a subtree such as "/admin/*".
func ParsePattern(text string) (string, error) {
	return parsePattern("route pattern", text)
}

func parsePattern(what, text string) (string, error) {
	base, subtree := strings.CutSuffix(strings.TrimSpace(text), "/*")
	if strings.Contains(base, "*") {
		return "", errs.BadValue(what, text, `"*" may stand only at the end, after a slash, as in /admin/*`)
	}
	if subtree {
		base += "/"
	}
	path, err := parseConfiguredPath(what, text, base)
	switch {
	case err != nil:
		return "", err
	case subtree:
		return strings.TrimSuffix(path, "/") + "/*", nil
	}
	return trimSlash(path), nil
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
	pattern, err := parsePattern("path prefix", text)
	return patternBase(pattern), err
}

// Exempts reports whether p's exempt paths cover all of a canonical path or pattern.
func (p *Policy) Exempts(path string) bool {
	return slices.ContainsFunc(p.ExemptPaths, func(exempt string) bool { return path == exempt || subtreeContains(exempt, path) })
}

// subtreeContains reports whether pattern ends in /* and covers a canonical path or pattern.
func subtreeContains(pattern, path string) bool {
	base, subtree := strings.CutSuffix(pattern, "/*")
	return subtree && isUnder(path, base)
}

// Overlap reports whether some path matches both of two canonical patterns.
func Overlap(a, b string) bool {
	return trimSlash(a) == trimSlash(b) || subtreeContains(a, b) || subtreeContains(b, a)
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
