package webhook

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Nothing here is dialled.
func TestParse(t *testing.T) {
	const url = "https://example.com/s3cret"
	for want, w := range map[string]*ipfv1.Webhook{
		"looks like a URL":        {Name: url, Url: "ops"},
		"want json or slack":      {Name: "ops", Url: url, Format: "xml"},
		"feeds, cluster or certs": {Name: "ops", Url: url, Events: []string{"bans,"}},
		"want http://":            {Name: "ops", Url: "example.com/s3cret"},
		"link-local":              {Name: "ops", Url: "http://169.254.0.1/s3cret"},
	} {
		if _, err := Parse(w); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("got %v, want %q and no secret", err, want)
		}
	}
	w := testutil.Must(Parse(&ipfv1.Webhook{Name: "Ops", Url: url, Events: []string{"cluster, Bans", "bans"}}))
	if got := fmt.Sprint(w.GetName(), w.GetEvents(), w.GetFormat()); got != "ops[bans cluster]json" {
		t.Errorf("got %s", got)
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for", what)
		}
	}
}

// startNode runs a real cluster of one, with its webhooks.
func startNode(t *testing.T) *cluster.Node {
	t.Parallel()
	log := slog.New(slog.DiscardHandler)
	node := testutil.Must(cluster.Open(cluster.Config{Expect: 1, Config: consensus.Config{DataDir: t.TempDir(), Log: log}}))
	testutil.Must(0, node.Start(new(auth.HashSecret("the-first-admin-token"))))
	var running sync.WaitGroup
	running.Go(func() { Run(t.Context(), node, log) })
	t.Cleanup(func() {
		running.Wait()
		_ = node.Close()
	})
	eventually(t, "a state", func() bool { return node.State() != nil })
	return node
}

func add(t *testing.T, node *cluster.Node, name string, receiver http.HandlerFunc) {
	server := httptest.NewServer(receiver)
	t.Cleanup(server.Close)
	w := testutil.Must(Parse(&ipfv1.Webhook{Name: name, Url: server.URL + "/s3cret"}))
	testutil.Must(node.Propose(t.Context(), &ipfv1.Command{Change: &ipfv1.Command_AddWebhook{AddWebhook: &ipfv1.StoredWebhook{Webhook: w, Key: NewKey()}}}))
}

func statusOf(node *cluster.Node, name string) *ipfv1.WebhookStatus {
	return Describe(node.State(), node.State().Webhook(name)).GetStatus()
}

func TestBadReceiversBlockNoOther(t *testing.T) {
	node := startNode(t)
	var hanging, redirected atomic.Int32
	add(t, node, "hangs", func(_ http.ResponseWriter, r *http.Request) {
		hanging.Add(1)
		_ = json.NewDecoder(r.Body).Decode(new(struct{})) // or the server would not notice the end
		<-r.Context().Done()
		hanging.Add(-1)
	})
	add(t, node, "moved", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/new" {
			redirected.Add(1)
		}
		http.Redirect(w, r, "/new", http.StatusTemporaryRedirect)
	})
	add(t, node, "echoes", func(w http.ResponseWriter, r *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		fmt.Fprintf(conn, "%s\r\n\r\n", r.URL.Path)
	})
	add(t, node, "works", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })
	testutil.Must(node.Propose(t.Context(), bansOf(0, 2, "")))

	eventually(t, "a try of each", func() bool {
		return hanging.Load() == 1 && statusOf(node, "works").GetState() == StateOK &&
			statusOf(node, "moved").GetState() == StateFailing && statusOf(node, "echoes").GetState() == StateFailing
	})
	if s := statusOf(node, "moved"); s.GetWaiting() != 2 || !strings.Contains(s.GetError(), "redirects are not followed") || redirected.Load() > 0 {
		t.Errorf("after a redirect: %v", s)
	}
	if cause := statusOf(node, "echoes").GetError(); strings.Contains(cause, "s3cret") {
		t.Errorf("a secret is in %q", cause)
	}
	testutil.Must(node.Propose(t.Context(), &ipfv1.Command{Change: &ipfv1.Command_DeleteWebhook{DeleteWebhook: "hangs"}}))
	eventually(t, "the end of a deleted webhook's request", func() bool { return hanging.Load() == 0 })
}

func TestAReceiverThatWasDownTooLongIsTold(t *testing.T) {
	node := startNode(t)
	var up atomic.Bool
	var last atomic.Pointer[batch]
	add(t, node, "ops", func(w http.ResponseWriter, r *http.Request) {
		var body struct{ Data batch }
		if json.NewDecoder(r.Body).Decode(&body) != nil || !up.Load() {
			w.Header().Set("Retry-After", "3600")
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		last.Store(&body.Data)
	})
	test := &ipfv1.Command{Change: &ipfv1.Command_TestWebhook{TestWebhook: "ops"}}
	first := testutil.Must(node.Propose(t.Context(), test)).GetIndex()
	eventually(t, "a failure", func() bool { return statusOf(node, "ops").GetFailures() == 1 })
	for n := 0; node.State().History.EvictedIndex <= first; n += policy.MaxBatch {
		testutil.Must(node.Propose(t.Context(), bansOf(n, policy.MaxBatch, "")))
	}

	up.Store(true)
	testutil.Must(node.Propose(t.Context(), test))
	eventually(t, "a batch", func() bool { return statusOf(node, "ops").GetWaiting() == 0 })
	var got []string
	for _, e := range last.Load().Events {
		got = append(got, e.Type)
	}
	if want := "[events_lost bans_summary webhook_tested webhook_tested]"; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func TestObserveNeedsNoLog(t *testing.T) {
	node := startNode(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	events := make(chan *ipfv1.Event)
	go func() {
		Observe(ctx, node, fsm.Topics, events)
		close(events)
	}()
	if e := <-events; e.GetAction() != fsm.LeaderElected {
		t.Fatalf("got %v first", e)
	}
	testutil.Must(node.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_AddFeed{AddFeed: &ipfv1.StoredFeed{Feed: &ipfv1.Feed{Name: "drop", Action: "deny"}}}}))
	download := func(failures uint32) string {
		status := &ipfv1.FeedStatus{Error: "gone", TriedAt: timestamppb.Now()}
		c := &ipfv1.Command_Refresh{Name: "drop", Revision: node.State().Feed("drop").GetRevision(), Status: status, Failures: failures}
		testutil.Must(node.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_Refresh_{Refresh: c}}))
		e := <-events
		return e.GetAction() + " " + e.GetDetail()
	}
	if got := download(1) + ", " + download(0); got != "feed_failed drop: gone, feed_recovered drop" || node.State().Format != 1 {
		t.Errorf("got %q, at format %d", got, node.State().Format)
	}
}
