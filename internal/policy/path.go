package policy

import (
	"cmp"
	"fmt"
	"math/bits"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A Path is a request's path with its variants: every way that a backend might
// normalize it. A request must be allowed under each. The zero value is "/".
//
// The first variant is canonical: decoded, resolved and in lower case, with all but a
// safe set of bytes escaped again. Patterns have the same form, so matching compares
// bytes. What another variant leaves unresolved or undecoded matches only a pattern's
// wildcard, as it would in such a backend.
type Path struct {
	canonical string // as nginx and most frameworks read it
	raw       string // as sent, but for the case of %2F and %5C
	relevant  quirks // those that may give another variant
	hasDots   bool   // some backend finds a "." or ".." segment in it, so it is never exempt
}

// quirks is a set of ways in which a backend departs from the canonical form.
type quirks uint16

const (
	keepsEncodedSlash        quirks = 1 << iota // %2F is part of a segment
	splitsOnBackslash                           // \ separates segments
	splitsOnEncodedBackslash                    // and so does %5C
	decodesLate                                 // dot segments are resolved before decoding too
	dropsParams                                 // ;param is no part of a segment
	keepsEmptySegment                           // in /a//.. the dots remove the empty segment, not "a"
	keepsDoubleSlash                            // and /a//b is not /a/b
	keepsDots                                   // dot segments are not resolved after decoding
	missesEncodedDots                           // before decoding, %2E is no dot
	keepsEscapes                                // /%61 is not /a

	quirkCombinations // the number of combinations

	// literalQuirks only skip a step of normalization. They never make a configured path
	// ambiguous, since only ipf reads that.
	literalQuirks = keepsDoubleSlash | keepsDots | missesEncodedDots | keepsEscapes
)

// maxVariantBytes bounds the work for one path: its length times its combinations of quirks.
const maxVariantBytes = 8 * MaxPathLen

var (
	upperSeparators = strings.NewReplacer("%2f", "%2F", "%5c", "%5C")
	encodedDots     = strings.NewReplacer("%2e", ".", "%2E", ".")
)

// ParsePath reads a request target in origin form. It ignores the query, and
// allocates nothing if the path is canonical already.
func ParsePath(target string) (Path, error) {
	raw, _, _ := strings.Cut(target, "?")
	if len(raw) > MaxPathLen {
		return Path{}, errs.BadValue("path", raw, fmt.Sprintf("longer than %d bytes", MaxPathLen))
	}
	if isCanonical(raw) {
		return Path{canonical: raw}, nil
	}
	p, problem := normalizePath(raw, 0)
	if problem != "" {
		return Path{}, errs.BadValue("path", raw, problem)
	}
	return p, nil
}

// normalizePath parses raw, leaving out the ignored quirks, or says what is wrong with
// it.
func normalizePath(raw string, ignored quirks) (_ Path, problem string) {
	decoded, err := url.PathUnescape(raw)
	switch {
	case !strings.HasPrefix(raw, "/"):
		return Path{}, "must start with a slash"
	case err != nil:
		return Path{}, "a % must be followed by two hexadecimal digits"
	case strings.Contains(raw, "#"):
		return Path{}, "a fragment is no part of a request"
	case strings.Contains(decoded, "\x00") || strings.ContainsFunc(raw, func(r rune) bool { return r < ' ' || r == 0x7f }):
		return Path{}, "holds a control character"
	}

	raw = upperSeparators.Replace(raw)
	hasDots := hasDotSegment(decoded)
	relevant := relevantQuirks(raw, hasDots) &^ ignored
	if len(raw)<<bits.OnesCount16(uint16(relevant)) > maxVariantBytes {
		return Path{}, "is too long for a path that backends read in so many ways"
	}
	return Path{canonical: quirks(0).normalize(raw), raw: raw, relevant: relevant, hasDots: hasDots}, ""
}

func hasDotSegment(decoded string) bool {
	for segment := range strings.FieldsFuncSeq(decoded, func(r rune) bool { return r == '/' || r == '\\' }) {
		if name, _, _ := strings.Cut(segment, ";"); name == "." || name == ".." {
			return true
		}
	}
	return false
}

// String returns the canonical form.
func (p Path) String() string { return cmp.Or(p.canonical, "/") }

// variants yields each distinct variant, the canonical one first. The others are
// computed lazily, so that a client who is denied anyway costs little.
func (p Path) variants(yield func(int, string) bool) {
	if !yield(0, p.String()) || p.relevant == 0 {
		return
	}
	seen := []string{p.canonical}
	for d := quirks(1); d <= p.relevant; d++ {
		if d&^p.relevant != 0 {
			continue
		}
		if variant := d.normalize(p.raw); !slices.Contains(seen, variant) {
			if !yield(len(seen), variant) {
				return
			}
			seen = append(seen, variant)
		}
	}
}

func relevantQuirks(raw string, hasDots bool) (d quirks) {
	if strings.Contains(raw, "%2F") {
		d |= keepsEncodedSlash
	}
	if strings.Contains(raw, `\`) {
		d |= splitsOnBackslash
	}
	if strings.Contains(raw, "%5C") {
		d |= splitsOnEncodedBackslash
	}
	if strings.Contains(raw, ";") {
		d |= dropsParams
	}
	if strings.Contains(raw, "//") || d != 0 { // as a separator or a parameter can make one
		d |= keepsDoubleSlash
	}
	if escapeEscapes(raw) != raw {
		d |= keepsEscapes
	}
	if hasDots {
		d |= keepsDots | keepsEmptySegment | decodesLate
	}
	if hasDots && encodedDots.Replace(raw) != raw {
		d |= missesEncodedDots
	}
	return d
}

// normalize returns raw as a backend with these quirks sees it. Its escapes must be valid.
func (d quirks) normalize(raw string) string {
	if d&splitsOnBackslash != 0 {
		raw = strings.ReplaceAll(raw, `\`, "/")
	}
	if d&dropsParams != 0 {
		// Servlet containers drop parameters before they decode.
		segments := strings.Split(raw, "/")
		for i, s := range segments {
			segments[i], _, _ = strings.Cut(s, ";")
		}
		raw = strings.Join(segments, "/")
	}
	if d&decodesLate != 0 {
		// As a server does that parses the URL and then decodes its path.
		decode := encodedDots.Replace
		if d&missesEncodedDots != 0 {
			decode = strings.Clone
		}
		raw = (d &^ keepsDots).resolve(raw, decode)
	}
	if d&keepsEncodedSlash == 0 {
		raw = strings.ReplaceAll(raw, "%2F", "/")
	}
	if d&splitsOnEncodedBackslash != 0 {
		raw = strings.ReplaceAll(raw, "%5C", "/")
	}
	if d&keepsEscapes != 0 {
		raw = escapeEscapes(raw)
	}
	return d.resolve(raw, canonicalSegment)
}

// resolve decodes each segment of path and removes the empty and dot segments
// that d does not keep.
func (d quirks) resolve(path string, decode func(string) string) string {
	var kept []string
	var endsInSlash bool
	for s := range strings.SplitSeq(strings.TrimSuffix(path[1:], "/"), "/") {
		s = decode(s)
		isDots := (s == "." || s == "..") && d&keepsDots == 0
		switch endsInSlash = isDots; {
		case isDots && s == "..":
			kept = kept[:max(len(kept)-1, 0)]
		case !isDots && (s != "" || d&(keepsEmptySegment|keepsDoubleSlash) != 0):
			kept = append(kept, s)
		}
	}
	if d&keepsDoubleSlash == 0 {
		kept = slices.DeleteFunc(kept, func(s string) bool { return s == "" })
	}
	if endsInSlash || path != "/" && strings.HasSuffix(path, "/") {
		kept = append(kept, "")
	}
	return "/" + strings.Join(kept, "/")
}

// escapeEscapes makes the needless escapes of raw, such as %61, survive decoding.
func escapeEscapes(raw string) string {
	parts := strings.Split(raw, "%")
	for i := 1; i < len(parts); i++ {
		c, _ := strconv.ParseUint(parts[i][:2], 16, 8) // ParsePath has checked the escapes
		if isPlain(byte(c)) || 'A' <= c && c <= 'Z' {
			parts[i] = "25" + parts[i]
		}
	}
	return strings.Join(parts, "%")
}

// canonicalSegment decodes a segment, folds its case and escapes it again.
func canonicalSegment(raw string) string {
	const hex = "0123456789ABCDEF"
	if !strings.ContainsFunc(raw, func(r rune) bool { return r >= utf8.RuneSelf || !isPlain(byte(r)) }) {
		return raw
	}
	s, _ := url.PathUnescape(raw) // ParsePath has checked the escapes
	var b strings.Builder
	for s != "" {
		r, size := utf8.DecodeRuneInString(s)
		char := s[:size]
		if r != utf8.RuneError {
			// Fold through upper case, since some backends compare that way.
			char = string(unicode.ToLower(unicode.ToUpper(r)))
		}
		for i := range len(char) {
			if c := char[i]; isPlain(c) {
				b.WriteByte(c)
			} else {
				b.Write([]byte{'%', hex[c>>4], hex[c&0xf]})
			}
		}
		s = s[size:]
	}
	return b.String()
}

// isCanonical reports whether raw is unchanged under every quirk.
func isCanonical(raw string) bool {
	for i := range len(raw) {
		c := raw[i]
		if c != '/' && !isPlain(c) || i > 0 && raw[i-1] == '/' && (c == '/' || c == '.') {
			return false
		}
	}
	return strings.HasPrefix(raw, "/")
}

// isPlain reports whether c stands unescaped in a canonical segment.
func isPlain(c byte) bool {
	return 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || strings.IndexByte("-._~!$&'()+=:@", c) >= 0
}
