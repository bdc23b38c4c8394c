package webhook

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
)

const (
	maxExamples = 10  // prefixes in a summary
	maxCauses   = 5   // likewise
	maxReason   = 200 // characters of a reason in an event's text
)

// A banCause is where bans apply, and why.
type banCause struct {
	App    string `json:"app"` // "" for the global scope
	Route  string `json:"route"`
	Reason string `json:"reason"`
}

func causeOf(r policy.Rule) banCause { return banCause{r.Scope.App, r.Scope.Route, r.Reason} }

func (c banCause) String() string {
	text := "everywhere"
	if c.App != "" {
		text = strings.TrimSpace("in " + c.App + " " + c.Route)
	}
	if c.Reason != "" {
		text += fmt.Sprintf(" (%.*s)", maxReason, c.Reason)
	}
	return text
}

type ban struct {
	Prefix string `json:"prefix"`
	banCause
	Author    string    `json:"author"` // "" for a node's rate limit
	ExpiresAt time.Time `json:"expires_at,omitzero"`
}

type banSummary struct {
	Count    int          `json:"count"`
	Causes   []causeCount `json:"causes"`   // the most frequent
	Prefixes []string     `json:"prefixes"` // the first
}

type causeCount struct {
	banCause
	Count int `json:"count"`
}

func countBans(events []*fsm.Event) (n int) {
	for _, e := range events {
		n += int(e.Summary.GetPutCount())
	}
	return n
}

// addBans adds an event for each of e's bans.
func (b *batch) addBans(e *fsm.Event) {
	for i, r := range e.Put.Slice() {
		until := "for good"
		if !r.Expires.IsZero() {
			until = r.Expires.Format("until " + time.DateTime + " UTC")
		}
		b.add(event{
			ID: b.eventID(e.Index(), strconv.Itoa(i)), Type: "ban_added", Time: timeOf(e),
			Text: fmt.Sprintf("Banned %s %s, %s", r.Target(), causeOf(r), until),
			Ban:  &ban{r.Target(), causeOf(r), e.Summary.GetAuthor(), r.Expires},
		})
	}
}

// addSummary adds one event for all the bans of events.
func (b *batch) addSummary(events []*fsm.Event) {
	s, counts := &banSummary{Count: countBans(events)}, map[banCause]int{}
	for _, e := range events {
		for r := range e.Put.All {
			if counts[causeOf(r)]++; len(s.Prefixes) < maxExamples {
				s.Prefixes = append(s.Prefixes, r.Target())
			}
		}
	}
	causes := slices.SortedFunc(maps.Keys(counts), func(x, y banCause) int {
		return cmp.Or(cmp.Compare(counts[y], counts[x]), cmp.Compare(x.App, y.App), cmp.Compare(x.Route, y.Route), cmp.Compare(x.Reason, y.Reason))
	})
	var parts []string
	others := s.Count
	for _, c := range causes[:min(len(causes), maxCauses)] {
		s.Causes, others = append(s.Causes, causeCount{c, counts[c]}), others-counts[c]
		parts = append(parts, fmt.Sprintf("%d %s", counts[c], c))
	}
	if others > 0 {
		parts = append(parts, fmt.Sprintf("%d for other reasons", others))
	}
	last := events[len(events)-1]
	b.add(event{
		ID: b.eventID(last.Index(), "summary"), Type: "bans_summary", Time: timeOf(last), Summary: s,
		Text: fmt.Sprintf("%d bans: %s. The first were %s", s.Count, strings.Join(parts, "; "), strings.Join(s.Prefixes, ", ")),
	})
}
