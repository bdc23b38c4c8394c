package logs

import (
	"strconv"
	"strings"
	"time"
)

const (
	commonLogTime = "02/Jan/2006:15:04:05 -0700"
	// maxAhead is how far in the future a time without a year may be. It allows for a wrong zone.
	maxAhead = 48 * time.Hour
)

// cutTime reads the timestamp that s starts with. Without one, it returns the zero time.
func cutTime(s string, now time.Time) (t time.Time, rest string) {
	switch digits := countDigits(s); {
	case digits >= 10 && digits <= 19 && digits%3 == 1: // Unix time, in seconds to nanoseconds
		end := skipFraction(s, digits)
		all := s[:digits] + s[min(digits+1, end):end] + "000000000"
		nanos, _ := strconv.ParseInt(all[:19], 10, 64)
		return time.Unix(0, nanos), s[end:]
	case digits == 4 && len(s) >= len(time.DateTime):
		return cutDateTime(s, now, false)
	case digits == 2 && len(s) >= len(commonLogTime):
		t, _ = time.ParseInLocation(commonLogTime, s[:len(commonLogTime)], time.UTC)
		return t, s[len(commonLogTime):]
	case len(s) >= len(time.Stamp) && s[3] == ' ' && s[9] == ':':
		end := skipFraction(s, len(time.Stamp))
		if clock, err := time.Parse(time.Stamp, s[:end]); err == nil {
			return inLatestYear(clock, now), s[end:]
		}
	case len(s) >= len("Mon "+time.DateTime) && s[3] == ' ' && s[8] == '-' && isName(s[:3]): // journalctl -o short-full
		return cutDateTime(s[4:], now, true)
	}
	return time.Time{}, s
}

func parseTime(s string, now time.Time) time.Time {
	t, _ := cutTime(s, now)
	return t
}

func skipFraction(s string, i int) int {
	if i < len(s) && (s[i] == '.' || s[i] == ',') {
		return i + 1 + countDigits(s[i+1:])
	}
	return i
}

// cutDateTime reads a date that starts with its year, a time, and perhaps a zone.
// A zone's name, unless it is UTC, is taken for now's zone.
func cutDateTime(s string, now time.Time, hasZone bool) (time.Time, string) {
	end := skipFraction(s, len(time.DateTime))
	clock, err := time.Parse(time.DateTime, strings.ReplaceAll(s[:10], "/", "-")+" "+s[11:end])
	if err != nil {
		return time.Time{}, s
	}
	rest := s[end:]
	zone := strings.TrimPrefix(rest, " ")
	if i := strings.IndexAny(zone, " \t]"); i >= 0 {
		zone = zone[:i]
	}
	after := strings.TrimPrefix(rest, " ")[len(zone):]
	if zone == "Z" || zone == "UTC" || zone == "GMT" {
		return clock, after
	}
	if zone != "" && (zone[0] == '+' || zone[0] == '-') {
		hhmm := strings.Replace(zone[1:], ":", "", 1)
		if n, err := strconv.Atoi(zone[:1] + (hhmm + "0000")[:4]); err == nil && isNumber(hhmm) && len(hhmm)%2 == 0 {
			return clock.Add(-time.Duration(n/100*60+n%100) * time.Minute), after
		}
	}
	if hasZone {
		rest = after
	}
	return inZone(clock, now), rest
}

// inLatestYear gives clock the latest year that has its date and does not put it far in the future.
func inLatestYear(clock, now time.Time) time.Time {
	latest := now.Add(maxAhead)
	for year := latest.Year(); ; year-- {
		dated := clock.AddDate(year, 0, 0)
		if t := inZone(dated, now); dated.Day() == clock.Day() && !t.After(latest) {
			return t
		}
	}
}

// inZone returns when clocks in now's zone showed clock, which is given in UTC. If they
// showed it twice, as when summer time ends, it takes the time that is nearer to now.
func inZone(clock, now time.Time) time.Time {
	zone := now.Location()
	t := time.Date(clock.Year(), clock.Month(), clock.Day(), clock.Hour(), clock.Minute(), clock.Second(), clock.Nanosecond(), zone)
	for _, shift := range []time.Duration{-3 * time.Hour, 3 * time.Hour} {
		_, offset := t.Add(shift).Zone()
		other := clock.Add(-time.Duration(offset) * time.Second).In(zone)
		if _, actual := other.Zone(); actual == offset && now.Sub(other).Abs() < now.Sub(t).Abs() {
			return other
		}
	}
	return t
}
