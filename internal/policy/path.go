package policy

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Path is a request's path in every way that a backend might read it. A
// request must pass under each reading. The zero value is "/".
//
// Each reading is canonical: decoded, resolved and in lower case, with all but
// a safe set of bytes escaped again. Patterns have the same form, so matching
// compares bytes.
type Path struct {
	usual  string   // as nginx and most frameworks read it
	others []string // distinct from usual and from each other
	dotted bool     // some backend finds a "." or ".." segment in it
}

// A dialect is a set of ways in which a backend departs from the usual reading.
type dialect uint8

const (
	keepsEncodedSlash        dialect = 1 << iota // %2F is part of a segment
	splitsOnBackslash                            // \ separates segments
	splitsOnEncodedBackslash                     // and so does %5C
	decodesLate                                  // %2F and %5C separate only once the dot segments are resolved
	dropsParams                                  // ;param is no part of a segment
	keepsEmptySegment                            // in /a//.. the dots remove the empty segment, not "a"

	dialects // the number of combinations
)

var (
	upperSeparators = strings.NewReplacer("%2f", "%2F", "%5c", "%5C")
	encodedDots     = strings.NewReplacer("%2e", ".", "%2E", ".")
)

// ParsePath reads a request target in origin form. It ignores the query, and
// allocates nothing if the path is canonical already.
func ParsePath(target string) (Path, error) {
	raw, _, _ := strings.Cut(target, "?")
	if len(raw) > MaxPathLen {
		return Path{}, BadValue("path", raw, fmt.Sprintf("longer than %d bytes", MaxPathLen))
	}
	if isCanonical(raw) {
		return Path{usual: raw}, nil
	}
	p, fault := readPath(raw)
	if fault != "" {
		return Path{}, BadValue("path", raw, fault)
	}
	return p, nil
}

// readPath returns every reading of raw, or says what is wrong with it.
func readPath(raw string) (_ Path, fault string) {
	decoded, err := url.PathUnescape(raw)
	switch {
	case !strings.HasPrefix(raw, "/"):
		return Path{}, "must start with a slash"
	case err != nil:
		return Path{}, "a % must be followed by two hexadecimal digits"
	case strings.Contains(raw, "#"):
		return Path{}, "a fragment is no part of a request"
	case strings.Contains(decoded, "\x00") || strings.ContainsFunc(raw, isASCIIControl):
		return Path{}, "holds a control character"
	}

	raw = upperSeparators.Replace(raw)
	relevant := dialectsThatDiffer(raw, decoded)
	p := Path{usual: dialect(0).read(raw), dotted: hasDotSegment(decoded)}
	for d := dialect(1); d < dialects; d++ {
		if d&^relevant != 0 {
			continue
		}
		if reading := d.read(raw); reading != p.usual && !slices.Contains(p.others, reading) {
			p.others = append(p.others, reading)
		}
	}
	return p, ""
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
func (p Path) String() string { return p.reading(0) }

func (p Path) reading(i int) string {
	switch {
	case i > 0:
		return p.others[i-1]
	case p.usual == "":
		return "/"
	}
	return p.usual
}

func dialectsThatDiffer(raw, decoded string) (d dialect) {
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
	if strings.Contains(decoded, "..") {
		d |= keepsEmptySegment
		if d&(keepsEncodedSlash|splitsOnEncodedBackslash) != 0 {
			d |= decodesLate
		}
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
		raw = d.resolve(raw, encodedDots.Replace)
	}
	if d&keepsEncodedSlash == 0 {
		raw = strings.ReplaceAll(raw, "%2F", "/")
	}
	if d&splitsOnEncodedBackslash != 0 {
		raw = strings.ReplaceAll(raw, "%5C", "/")
	}
	return d.resolve(raw, canonicalSegment)
}

// resolve decodes each segment of path and removes the empty and dot segments.
func (d dialect) resolve(path string, decode func(string) string) string {
	var kept []string
	var last string
	for s := range strings.SplitSeq(path[1:], "/") {
		last = decode(s)
		switch {
		case last == "..":
			kept = kept[:max(len(kept)-1, 0)]
		case last != "." && (last != "" || d&keepsEmptySegment != 0):
			kept = append(kept, last)
		}
	}
	kept = slices.DeleteFunc(kept, func(s string) bool { return s == "" })
	if last == "" || last == "." || last == ".." {
		kept = append(kept, "")
	}
	return "/" + strings.Join(kept, "/")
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

func isASCIIControl(r rune) bool { return r < ' ' || r == 0x7f }
