package feed

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/egress"
)

// wantError requires an error with the text, or none if that is empty.
func wantError(t *testing.T, what string, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || (err != nil && !strings.Contains(err.Error(), want)) {
		t.Errorf("%s: got %v, want %q", what, err, want)
	}
}

func TestSilentServers(t *testing.T) {
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/body" {
			_ = http.NewResponseController(w).Flush()
		}
		<-r.Context().Done()
	}))
	defer s.Close()
	d := newDownloader()
	d.stall = 100 * time.Millisecond
	for _, path := range []string{"/header", "/body"} {
		_, err := d.download(t.Context(), request{Target: egress.Target{URL: s.URL + path}}, func(b *body) error {
			_, err := io.ReadAll(b)
			return err
		})
		wantError(t, path, err, "sent nothing for 100ms")
	}
}

func TestDelay(t *testing.T) {
	const week = 7 * 24 * time.Hour
	for _, c := range []struct {
		every            time.Duration
		failures         uint32
		retryAfter, want time.Duration
	}{
		{week, 0, 0, week},
		{week, 1, 0, time.Minute},
		{week, 3, 0, 4 * time.Minute},
		{week, 1 << 31, 0, time.Hour},
		{week, 1, 3 * time.Hour, 3 * time.Hour},
		{time.Second, 2, 0, 2 * time.Second},
		{time.Second, 50, 0, 4 * time.Second},
	} {
		seen := map[time.Duration]bool{}
		for range 20 {
			got := delay(c.every, c.failures, false, c.retryAfter)
			if seen[got] = true; got < c.want || got > c.want+c.want/10 {
				t.Fatalf("%+v: got %s", c, got)
			}
		}
		if len(seen) == 1 {
			t.Errorf("%+v: no jitter", c)
		}
	}
}

func TestDelay_AfterAnAnswer(t *testing.T) {
	for every, waits := range map[time.Duration][]time.Duration{
		12 * time.Hour:   {time.Hour, 2 * time.Hour, 4 * time.Hour, 8 * time.Hour, 12 * time.Hour, 12 * time.Hour},
		10 * time.Minute: {10 * time.Minute, 10 * time.Minute, 10 * time.Minute, 10 * time.Minute, 16 * time.Minute},
	} {
		for i, want := range waits {
			if got := delay(every, uint32(i+1), true, 0); got < want || got > want+want/10 {
				t.Errorf("every %s, after %d failures: got %s, want %s", every, i+1, got, want)
			}
		}
	}
}
