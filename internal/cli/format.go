package cli

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// isText reports whether a terminal shows r rather than acts on it. The two
// joiners are invisible, but Persian and emoji are spelt with them.
func isText(r rune) bool { return unicode.IsGraphic(r) || r == '\u200c' || r == '\u200d' }

// escape writes control and bidi characters, and bytes that are not UTF-8, as Go
// would: \n, \x1b, \u202e.
func escape(s string) string {
	var b strings.Builder
	b.Grow(len(s))
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if isText(r) && (r != utf8.RuneError || size > 1) {
			b.WriteString(s[:size])
		} else {
			b.WriteString(strings.Trim(strconv.QuoteToASCII(s[:size]), `"`))
		}
		s = s[size:]
	}
	return b.String()
}

var irregularPlurals = map[string]string{"entry": "entries", "prefix": "prefixes"}

// count returns "1 rule" or "2 rules".
func count[N int | uint32](n N, noun string) string {
	if n != 1 {
		noun = cmp.Or(irregularPlurals[noun], noun+"s")
	}
	return fmt.Sprintf("%d %s", n, noun)
}

func formatNumber[N int | uint32 | uint64](n N) string { return fmt.Sprint(n) }

// formatASN returns "" for 0.
func formatASN(asn uint32, owner string) string { return withOwner(policy.ASN(asn).String(), owner) }

func withOwner(text, owner string) string {
	if owner == "" {
		return text
	}
	return text + " (" + owner + ")"
}

func formatScope(s *ipfv1.Scope) string {
	return policy.Scope{App: s.GetApp(), Route: s.GetRoute()}.String()
}

func formatTime(t *timestamppb.Timestamp) string {
	if t == nil {
		return ""
	}
	return t.AsTime().Format(time.DateTime + " UTC")
}

func formatExpiry(t *timestamppb.Timestamp, now time.Time) string {
	switch {
	case t == nil:
		return "never"
	case !t.AsTime().After(now):
		return formatTime(t) + " (past)"
	}
	return fmt.Sprintf("%s (in %s)", formatTime(t), formatRounded(t.AsTime().Sub(now)))
}

// formatRounded rounds d to its two largest units.
func formatRounded(d time.Duration) string {
	unit := time.Second
	switch {
	case d >= 24*time.Hour:
		unit = time.Hour
	case d >= time.Hour:
		unit = time.Minute
	}
	return parse.FormatDuration(d.Round(unit))
}

func toStrings[W ~string](words []W) (texts []string) {
	for _, word := range words {
		texts = append(texts, string(word))
	}
	return texts
}

// listActions returns "deny, allow or trust", given "or".
func listActions(conjunction string) string {
	names, last := toStrings(policy.Actions), len(policy.Actions)-1
	return strings.Join(names[:last], ", ") + " " + conjunction + " " + names[last]
}
