package parse

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

const day = 24 * time.Hour

// MaxDuration is the longest that [Duration] takes. It is part of the log format.
const MaxDuration = 100 * 365 * day

// longUnits matches the leading weeks and days, which package time lacks.
var longUnits = regexp.MustCompile(`^(?:(\d{1,9})w)?(?:(\d{1,9})d)?`)

// Duration reads a positive length of time such as "90s", "1h30m", "7d"
// or "2w". Units are in lower case, since "1M" could be a minute or a month.
func Duration(text string) (time.Duration, error) {
	s := strings.TrimSpace(text)
	long := longUnits.FindStringSubmatch(s)
	weeks, _ := strconv.Atoi(long[1]) // absent means 0
	days, _ := strconv.Atoi(long[2])
	days += 7 * weeks

	var rest time.Duration
	if tail := s[len(long[0]):]; tail != "" || s == "" {
		var err error
		if rest, err = time.ParseDuration(tail); err != nil {
			return 0, errs.BadValue("duration", text, "want a number and a unit (s, m, h, d or w), such as 90s, 1h or 7d")
		}
	}
	switch {
	case days > int(MaxDuration/day) || rest > MaxDuration-time.Duration(days)*day:
		return 0, errs.BadValue("duration", text, "longer than 100 years")
	case rest < 0 || (days == 0 && rest == 0):
		return 0, errs.BadValue("duration", text, "must be more than zero")
	}
	return time.Duration(days)*day + rest, nil
}

// FormatDuration writes d in the shortest form that [Duration] reads back.
func FormatDuration(d time.Duration) string {
	var b strings.Builder
	for _, u := range []struct {
		size time.Duration
		name string
	}{{day, "d"}, {time.Hour, "h"}, {time.Minute, "m"}} {
		if d >= u.size {
			b.WriteString(strconv.FormatInt(int64(d/u.size), 10) + u.name)
			d %= u.size
		}
	}
	if d != 0 || b.Len() == 0 {
		b.WriteString(d.String())
	}
	return b.String()
}

// Time reads an RFC 3339 time, or a date with an optional time of day,
// which is then UTC. Dates in any other order are ambiguous and refused.
func Time(text string) (time.Time, error) {
	s := strings.Replace(strings.ToUpper(strings.TrimSpace(text)), " ", "T", 1)
	cause := "want YYYY-MM-DD, YYYY-MM-DD HH:MM (both UTC) or RFC 3339, such as 2030-01-31T18:00:00+01:00"
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		t, err := time.Parse(layout, s)
		if err == nil && t.Unix() <= 0 {
			// The zero of a time type stands for no time, and so for no expiry.
			return time.Time{}, errs.BadValue("date", text, "must be later than 1970-01-01")
		}
		if err == nil {
			return t.UTC(), nil
		}
		if e, ok := errors.AsType[*time.ParseError](err); ok && strings.HasSuffix(e.Message, "out of range") {
			cause = strings.TrimPrefix(e.Message, ": ") + "; the order is year, month, day"
		}
	}
	return time.Time{}, errs.BadValue("date", text, cause)
}
