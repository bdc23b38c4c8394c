package iplist

import (
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

var (
	yearFirst = regexp.MustCompile(`^(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[ T]+(.+))?$`)
	yearLast  = regexp.MustCompile(`^(\d\d?)[-/.](\d\d?)[-/.](\d{4})(?:,? +(.+))?$`)
	monthName = regexp.MustCompile(`^(?:[A-Z]{3,9}, )?(?:(\d\d?)[- ]([A-Z]{3,9})|([A-Z]{3,9}) (\d\d?)),?[- ](\d{4})(?:,? +(.+))?$`)
	unixTime  = regexp.MustCompile(`^[1-9]\d{9}(\d{3})?$`)
)

// parseDate reads a date in any order that leaves no doubt. With no zone it is UTC.
func parseDate(text string) (time.Time, error) {
	if t, err := time.Parse(time.RFC3339, text); err == nil && t.Unix() > 0 && t.UTC().Year() <= 9999 {
		return t.UTC(), nil
	}
	s := strings.ToUpper(strings.Join(strings.Fields(text), " "))
	if unixTime.MatchString(s) {
		return time.UnixMilli(int64(number((s + "000")[:13]))).UTC(), nil
	}
	var year, month, day int
	var clock string
	if m := yearFirst.FindStringSubmatch(s); m != nil {
		year, month, day, clock = number(m[1]), number(m[2]), number(m[3]), m[4]
	} else if m := monthName.FindStringSubmatch(s); m != nil {
		year, month, day, clock = number(m[5]), monthNumber(m[2]+m[3]), number(m[1]+m[4]), m[6]
	} else if m := yearLast.FindStringSubmatch(s); m != nil {
		year, month, day, clock = number(m[3]), number(m[2]), number(m[1]), m[4]
		if month > 12 {
			month, day = day, month
		} else if day <= 12 && day != month {
			return time.Time{}, errs.BadValue("date", text, "ambiguous, since the day or the month may come first; write YYYY-MM-DD")
		}
	} else {
		return time.Time{}, errs.BadValue("date", text, "want YYYY-MM-DD, with HH:MM if need be, or RFC 3339")
	}
	t, ok := atClock(fmt.Sprintf("%04d-%02d-%02d", year, month, day), clock)
	if !ok || t.Unix() <= 0 || t.Year() > 9999 {
		return time.Time{}, errs.BadValue("date", text, "not a day and time after 1970-01-01, in UTC or with an offset such as +01:00")
	}
	return t, nil
}

func atClock(date, clock string) (time.Time, bool) {
	clock = strings.NewReplacer(" ", "", "UTC", "", "GMT", "").Replace(clock)
	for _, layout := range []string{"", "15:04", "15:04:05", "3:04PM", "3:04:05PM"} {
		for _, zone := range []string{"", "Z07:00", "Z0700", "Z07"} {
			if t, err := time.Parse(time.DateOnly+"T"+layout+zone, date+"T"+clock); err == nil {
				return t.UTC(), true
			}
		}
	}
	return time.Time{}, false
}

func monthNumber(name string) int {
	for m := time.January; m <= time.December; m++ {
		if strings.HasPrefix(strings.ToUpper(m.String()), name) {
			return int(m)
		}
	}
	return 0
}
