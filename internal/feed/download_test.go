package feed

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	s := httptest.NewServer(handler)
	t.Cleanup(s.Close)
	return s
}

func fetch(t *testing.T, d *downloader, r request) (text string, err error) {
	_, err = d.download(t.Context(), r, func(b *body) error {
		data, err := io.ReadAll(b)
		text = string(data)
		return err
	})
	return text, err
}

// relay redirects to the query's "to", or else repeats the secrets that it got.
func relay(w http.ResponseWriter, r *http.Request) {
	if to, ok := strings.CutPrefix(r.URL.RawQuery, "to="); ok {
		http.Redirect(w, r, to, http.StatusFound)
		return
	}
	_, password, _ := r.BasicAuth()
	_, _ = io.WriteString(w, password+r.Header.Get("X-Key")+r.Referer())
}

func TestSecretsStayWithTheirServer(t *testing.T) {
	home, other := serve(t, relay).URL, serve(t, relay).URL
	for path, want := range map[string]string{
		"/":                                     "password+key",
		"/?to=/moved":                           "password+key",
		"/?to=" + home:                          "password+key",
		"/?to=" + other:                         "",
		"/?to=" + other + "/?to=/again":         "",
		"/?to=" + other + "/?to=" + home + "/x": "",
	} {
		url := strings.Replace(home, "://", "://me:password+@", 1) + path
		if got, err := fetch(t, newDownloader(), request{url: url, authHeader: "x-key: key"}); err != nil || got != want {
			t.Errorf("%s: the last server got %q (%v), want %q", path, got, err, want)
		}
	}
}

func TestRefusedRedirects(t *testing.T) {
	plain, secure := serve(t, relay), httptest.NewTLSServer(http.HandlerFunc(relay))
	defer secure.Close()
	d := newDownloader()
	_, err := fetch(t, d, request{url: secure.URL})
	wantError(t, "an unknown authority", err, "certificate")

	d = newDownloader()
	d.transport.TLSClientConfig = secure.Client().Transport.(*http.Transport).TLSClientConfig
	for url, want := range map[string]string{
		plain.URL + "/?to=" + secure.URL:                   "",
		secure.URL + "/?to=" + plain.URL:                   "from https to plain http",
		plain.URL + "/?to=ftp://127.0.0.1/":                "only http and https",
		plain.URL + strings.Repeat("/?to=", 7) + plain.URL: "more than 5 redirects",
	} {
		_, err := fetch(t, d, request{url: url})
		wantError(t, url, err, want)
	}
}

// The guard here is a stand-in that refuses loopback after one connection.
func TestGuardSeesEveryConnection(t *testing.T) {
	var requests, connections atomic.Int32
	target := serve(t, func(http.ResponseWriter, *http.Request) { requests.Add(1) })
	d := newDownloader()
	d.guard = func(netip.Addr) error {
		if connections.Add(1) > 1 {
			return errors.New("guarded")
		}
		return nil
	}
	_, err := fetch(t, d, request{url: serve(t, relay).URL + "/?to=" + strings.Replace(target.URL, "127.0.0.1", "localhost", 1)})
	wantError(t, "a redirect to a name", err, "guarded")
	if requests.Load() > 0 {
		t.Error("the target was reached")
	}
}

func TestSilentServers(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/body" {
			_ = http.NewResponseController(w).Flush()
		}
		<-r.Context().Done()
	})
	d := newDownloader()
	d.stall = 100 * time.Millisecond
	for _, path := range []string{"/header", "/body"} {
		_, err := fetch(t, d, request{url: s.URL + path})
		wantError(t, path, err, "sent nothing for 100ms")
	}
}

func TestRetryAfter(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for text, want := range map[string]time.Duration{
		"": 0, "soon": 0, "-5": 0, "120": 2 * time.Minute, "99999999999999999999": maxRetryAfter,
		"Tue, 01 Jan 2030 01:00:00 GMT": time.Hour, "Mon, 01 Jan 2029 00:00:00 GMT": 0,
	} {
		if got := parseRetryAfter(http.Header{"Retry-After": {text}}, now); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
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
