package feed

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/egress"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestEveryCatalogEntryMakesAValidFeed(t *testing.T) {
	for _, entry := range Catalog {
		f := &ipfv1.Feed{Name: entry.GetName(), List: "x"}
		_, badName := parse.Name("name", f.GetName())
		if err := cmp.Or(badName, FromCatalog(f), CheckInterval(f), CheckOptions(f)); err != nil || f.GetCatalog() != entry.GetName() {
			t.Errorf("%v: %v", f, err)
		}
		for _, url := range append(f.GetMoreUrls(), f.GetUrl()) {
			wantError(t, url, egress.Target{URL: url}.CheckURL(), "")
		}
	}
}

func TestFromCatalog(t *testing.T) {
	for want, f := range map[string]*ipfv1.Feed{
		"":                             {Name: "mine", Url: "Spamhaus-DROP", Every: "never"},
		"more often than every 1h":     {Name: "spamhaus-drop", Every: "59m"},
		"not a list of offenders":      {Name: "cloudflare"},
		`has no feed "spamhaus-dropp"`: {Name: "spamhaus-dropp"},
	} {
		wantError(t, f.GetName(), cmp.Or(FromCatalog(f), CheckInterval(f)), want)
	}
}

func TestAFeedOfSeveralURLsIsAllOrNothing(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"x"`)
		if text, ok := map[string]string{"/4": "192.0.2.0/24\n", "/6": "2001:db8::/32\n"}[r.URL.Path]; ok {
			_, _ = io.WriteString(w, text)
		} else {
			http.NotFound(w, r)
		}
	}))
	defer server.Close()
	try := func(ctx context.Context, second string) (*ipfv1.Command_Refresh, error) {
		f := &ipfv1.Feed{Name: "x", Action: "deny", Url: server.URL + "/4", MoreUrls: []string{server.URL + second}}
		return (&attempt{stored: &ipfv1.StoredFeed{Feed: f}, state: fsm.New().State, downloader: newDownloader()}).run(ctx)
	}
	if c, err := try(t.Context(), "/6"); err != nil || c.GetStatus().GetPrefixes() != 2 || c.GetEtag() != "" {
		t.Errorf("got %v and %v, want both lists and no validator", c, err)
	}
	_, err := try(t.Context(), "/gone")
	wantError(t, "a missing second list", err, "404")
}
