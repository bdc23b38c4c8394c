package feed

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// readText reads a list whose end only the connection's end marks.
func readText(text string, f *ipfv1.Feed) (*list, error) {
	resp := &http.Response{ContentLength: -1, Body: io.NopCloser(strings.NewReader(text))}
	l := new(list)
	if err := l.read(&body{resp: resp, watchdog: time.NewTimer(time.Hour), stall: time.Hour}, f, time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)); err != nil {
		return nil, err
	}
	return l, l.finish(f, false)
}

func TestWhatAFeedTakes(t *testing.T) {
	const mixed = "10.0.0.0/8\n127.0.0.1\n12.0.0.0/7\n11.0.0.0/8\n2400::/15\n2600::/16\n11.0.0.0/8\n"
	for _, c := range []struct {
		text    string
		feed    *ipfv1.Feed
		want    string
		leftOut int
	}{
		{mixed, &ipfv1.Feed{Action: "deny"}, "[11.0.0.0/8 2600::/16]", 4},
		{mixed, &ipfv1.Feed{Action: "deny", KeepPrivate: true}, "[10.0.0.0/8 11.0.0.0/8 127.0.0.1/32 2600::/16]", 2},
		{mixed, &ipfv1.Feed{Action: "deny", KeepWide: true}, "[11.0.0.0/8 12.0.0.0/7 2400::/15 2600::/16]", 2},
		{"10.0.0.0/7\n", &ipfv1.Feed{Action: "trust"}, "[10.0.0.0/7]", 0},
		{"allow 192.0.2.1;\ndeny 192.0.2.2;\n", &ipfv1.Feed{Action: "deny"}, "[192.0.2.2/32]", 1},
		{"allow 192.0.2.1;\ndeny 192.0.2.2;\n", &ipfv1.Feed{Action: "allow"}, "[192.0.2.1/32]", 1},
		{"ip,expires\n192.0.2.1,2029-12-31\n192.0.2.2,2030-01-31\n", &ipfv1.Feed{Action: "deny"}, "[192.0.2.2/32]", 1},
	} {
		l, err := readText(c.text, c.feed)
		if err != nil {
			t.Errorf("%q for %v: %v", c.text, c.feed, err)
		} else if fmt.Sprint(l.Prefixes) != c.want || l.leftOut != c.leftOut || l.expiring != strings.Contains(c.text, "expires") {
			t.Errorf("%q for %v: got %+v, want %s and %d left out", c.text, c.feed, l, c.want, c.leftOut)
		}
	}
}

func TestRefusedLists(t *testing.T) {
	good := strings.Repeat("192.0.2.1\n", 98)
	for text, want := range map[string]string{
		good + "192.0.2.2\n192.0.2.256\n": "",
		good + "192.0.2.256\n":            "1 of 99 entries are broken",
		good + "192.0.2.0/2":              "cut off",
		"":                                "empty",
		"0.0.0.0/1\n128.0.0.0/1\n":        "would allow every IPv4 address",
		"0.0.0.0/0\n":                     "would allow every IPv4 address",
		"2000::/3\n":                      "would allow every IPv6 address",
	} {
		_, err := readText(text, &ipfv1.Feed{Action: "allow"})
		wantError(t, strings.TrimPrefix(text, good), err, want)
	}
}
