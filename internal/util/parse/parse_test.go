package parse

import (
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

type cases = map[string]string

func TestParseDuration(t *testing.T) {
	testutil.CheckParser(t, func(text string) (string, error) {
		d, err := Duration(text)
		return FormatDuration(d), err
	}, cases{"90s": "1m30s", " 1.5h ": "1h30m", "7d": "7d", "2w1d12h": "15d12h", "48h": "2d", "500ms": "500ms", "36500d": "36500d"},
		cases{
			"": "a number and a unit", "10": "a number and a unit", "1M": "a number and a unit", "1y": "a number and a unit",
			"0s": "more than zero", "0d": "more than zero", "-1h": "more than zero", "1d-1h": "more than zero",
			"36500d1s": "100 years", "999999999w": "100 years",
		})
}

func TestParseTime(t *testing.T) {
	testutil.CheckParser(t, func(text string) (string, error) {
		at, err := Time(text)
		return at.Format(time.RFC3339), err
	}, cases{
		"2030-01-31": "2030-01-31T00:00:00Z", "2030-01-31 18:30": "2030-01-31T18:30:00Z",
		"2030-01-31t18:00:00z": "2030-01-31T18:00:00Z", "2030-01-31T18:00:00+01:00": "2030-01-31T17:00:00Z",
	}, cases{
		"01/02/2030": "want YYYY-MM-DD", "tomorrow": "want YYYY-MM-DD", "2030-31-01": "month out of range",
		"2030-02-30": "day out of range", "0001-01-01": "later than 1970", "1970-01-01": "later than 1970",
	})
}

func FuzzParseDuration(f *testing.F) {
	for _, text := range []string{"1w2d3h4m5.6s", "36500d", "1ns", "1d-1h"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := Duration(text); err == nil {
			if d <= 0 || d > MaxDuration {
				t.Errorf("%q gives %v", text, d)
			}
			if got := testutil.Must(Duration(FormatDuration(d))); got != d {
				t.Errorf("%s: got %v, want %v", "duration", got, d)
			}
		}
	})
}
