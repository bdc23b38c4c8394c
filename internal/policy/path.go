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

// A Path is a request's path in every way that a backend might read it. A
// request must pass under each reading. The zero value is "/".
//
// The usual reading is canonical: decoded, resolved and in lower case, with all
// but a safe set of bytes escaped again. Patterns have the same form, so matching
// compares bytes. What another reading leaves unresolved or undecoded matches only
// a pattern's wildcard, as it would in such a backend.
type Path struct {
	usual  string  // as nginx and most frameworks read it
	raw    string  // as sent, but for the case of %2F and %5C
	differ dialect // the ways that may give another reading
	dotted bool    // some backend finds a "." or ".." segment in it, so it is never exempt
}

// A dialect is a set of ways in which a backend departs from the usual reading.
type dialect uint16

const (
	keepsEncodedSlash        dialect = 1 << iota // %2F is part of a segment
	splitsOnBackslash                            // \ separates segments
	splitsOnEncodedBackslash                     // and so does %5C
	decodesLate                                  // dot segments are resolved before decoding too
	dropsParams                                  // ;param is no part of a segment
	keepsEmptySegment                            // in /a//.. the dots remove the empty segment, not "a"
	keepsDoubleSlash                             // and /a//b is not /a/b
	keepsDots                                    // dot segments are not resolved after decoding
	missesEncodedDots                            // before decoding, %2E is no dot
	keepsEscapes                                 // /%61 is not /a

	dialects // the number of combinations

	// literal are the ways that only do less than the usual reading. They never
	// make a configured path ambiguous, since ipf alone reads that.
	literal = keepsDoubleSlash | keepsDots | missesEncodedDots | keepsEscapes
)

// maxReadingBytes bounds the work for one path: its length times its dialects.
const maxReadingBytes = 8 * MaxPathLen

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
		return Path{usual: raw}, nil
	}
	p, fault := readPath(raw, 0)
	if fault != "" {
		return Path{}, errs.BadValue("path", raw, fault)
	}
	return p, nil
}

// readPath returns raw as it is read in all but the ignored ways, or says what is
// wrong with it.
func readPath(raw string, ignored dialect) (_ Path, fault string) {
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
	dotted := hasDotSegment(decoded)
	differ := dialectsThatDiffer(raw, dotted) &^ ignored
	if len(raw)<<bits.OnesCount16(uint16(differ)) > maxReadingBytes {
		return Path{}, "is too long for a path that backends read in so many ways"
	}
	return Path{usual: dialect(0).read(raw), raw: raw, differ: differ, dotted: dotted}, ""
}

func hasDotSegment(decoded string) bool {
	for segment := range strings.FieldsFuncSeq(decoded, func(r rune) bool { return r == '/' || r == '\\' }) {
		if name, _, _ := strings.Cut(segment, ";"); name == "." || name == ".." {
			return true
		}
	}
	return false
}

// String returns the usual reading.
func (p Path) String() string { return cmp.Or(p.usual, "/") }

// readings yields each distinct reading, the usual one first. The others are worked
// out only when asked for, so that a client who is refused anyway costs little.
func (p Path) readings(yield func(int, string) bool) {
	if !yield(0, p.String()) || p.differ == 0 {
		return
	}
	seen := []string{p.usual}
	for d := dialect(1); d <= p.differ; d++ {
		if d&^p.differ != 0 {
			continue
		}
		if reading := d.read(p.raw); !slices.Contains(seen, reading) {
			if !yield(len(seen), reading) {
				return
			}
			seen = append(seen, reading)
		}
	}
}

func dialectsThatDiffer(raw string, dotted bool) (d dialect) {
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
	if dotted {
		d |= keepsDots | keepsEmptySegment | decodesLate
	}
	if dotted && encodedDots.Replace(raw) != raw {
		d |= missesEncodedDots
	}
	return d
}

// read returns the canonical form of raw, whose escapes are valid.
func (d dialect) read(raw string) string {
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
func (d dialect) resolve(path string, decode func(string) string) string {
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
			// Through upper case, since some backends compare that way.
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

// isCanonical reports whether every dialect reads raw as it stands.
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
