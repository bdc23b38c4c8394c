package egress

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

func fetch(t *testing.T, c *Client, target Target) (string, error) {
	resp, err := c.Get(t.Context(), target, nil)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	return string(data), err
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
		if got, err := fetch(t, NewClient(CheckAddr), Target{URL: url, AuthHeader: "x-key: key"}); err != nil || got != want {
			t.Errorf("%s: the last server got %q (%v), want %q", path, got, err, want)
		}
	}
}

func TestRefusedRedirects(t *testing.T) {
	plain, secure := serve(t, relay), httptest.NewTLSServer(http.HandlerFunc(relay))
	defer secure.Close()
	c := NewClient(CheckAddr)
	_, err := fetch(t, c, Target{URL: secure.URL})
	wantError(t, "an unknown authority", err, "certificate")

	c = NewClient(CheckAddr)
	c.transport.TLSClientConfig = secure.Client().Transport.(*http.Transport).TLSClientConfig
	for url, want := range map[string]string{
		plain.URL + "/?to=" + secure.URL:                   "",
		secure.URL + "/?to=" + plain.URL:                   "from https to plain http",
		plain.URL + "/?to=ftp://127.0.0.1/":                "only http and https",
		plain.URL + strings.Repeat("/?to=", 7) + plain.URL: "more than 5 redirects",
	} {
		_, err := fetch(t, c, Target{URL: url})
		wantError(t, url, err, want)
	}
}

// The guard here is a stand-in that refuses loopback after one connection.
func TestGuardSeesEveryConnection(t *testing.T) {
	var requests, connections atomic.Int32
	target := serve(t, func(http.ResponseWriter, *http.Request) { requests.Add(1) })
	c := NewClient(func(netip.Addr) error {
		if connections.Add(1) > 1 {
			return errors.New("guarded")
		}
		return nil
	})
	_, err := fetch(t, c, Target{URL: serve(t, relay).URL + "/?to=" + strings.Replace(target.URL, "127.0.0.1", "localhost", 1)})
	wantError(t, "a redirect to a name", err, "guarded")
	if requests.Load() > 0 {
		t.Error("the target was reached")
	}
}

func TestPostIsGuardedAndFollowsNoRedirect(t *testing.T) {
	var requests atomic.Int32
	other := Target{URL: serve(t, func(http.ResponseWriter, *http.Request) { requests.Add(1) }).URL}
	resp, err := NewClient(CheckAddr).Post(t.Context(), Target{URL: serve(t, relay).URL + "/?to=" + other.URL}, nil, []byte("news"))
	if err != nil || resp.StatusCode != http.StatusFound {
		t.Fatalf("got %v, %v", resp, err)
	}
	resp.Body.Close()
	_, err = NewClient(func(netip.Addr) error { return errors.New("guarded") }).Post(t.Context(), other, nil, nil)
	wantError(t, "a refused address", err, "guarded")
	if requests.Load() > 0 {
		t.Error("the other server was reached")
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
