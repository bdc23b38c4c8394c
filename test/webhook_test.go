package test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// A receiver refuses every batch until it is opened.
type receiver struct {
	mu       sync.Mutex
	open     bool
	refused  []delivery
	accepted []delivery
}

type delivery struct {
	header http.Header
	body   string
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	body, err := io.ReadAll(req.Body)
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case err != nil:
	case r.open:
		r.accepted = append(r.accepted, delivery{req.Header, string(body)})
	default:
		r.refused = append(r.refused, delivery{req.Header, string(body)})
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

// await returns the first accepted batch that holds text.
func (r *receiver) await(t *testing.T, text string) (found delivery) {
	t.Helper()
	harness.Eventually(t, "a batch with "+text, func() error {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, found = range r.accepted {
			if strings.Contains(found.body, text) {
				return nil
			}
		}
		return fmt.Errorf("it has %v", r.accepted)
	})
	return found
}

func TestWebhookDeliversAcrossAFailover(t *testing.T) {
	t.Parallel()
	c, r := harness.StartCluster(t, 3), new(receiver)
	server := httptest.NewServer(r)
	defer server.Close()
	leader := c.Leader()
	follower := c.Up(leader)[0]
	rest := newREST(t, follower)

	added := new(ipfv1.AddWebhookResponse)
	follower.Ctl("webhook", "add", "ops", server.URL+"/s3cret", "-o", "json").OK().Decode(added)
	ban := harness.Ctl{Env: harness.Env{"IPF_ADDR": follower.Addr(harness.GRPC), "IPF_TOKEN": c.Token}, Stdin: "192.0.2.1\n"}
	ban.Run(t, "ban", "-", "--ttl", "1h").OK()
	harness.Eventually(t, "a failure in the metrics", func() error {
		if body := follower.Get(harness.Admin, "/metrics").Body; strings.Contains(body, `ipf_webhook_failures{webhook="ops"} 0`) {
			return errors.New("there is none")
		}
		return nil
	})
	rest.want(http.StatusOK, "GET /webhooks", "", `"state":"failing"`, "503", `/xxxxx"`)

	leader.Kill()
	next := c.Leader()
	ban.Stdin = "192.0.2.2\n"
	ban.Run(t, "ban", "-", "--ttl", "1h").OK()
	r.mu.Lock()
	r.open = true
	refused := r.refused[0]
	r.mu.Unlock()

	got := r.await(t, `"192.0.2.1/32"`)
	if id := got.header.Get("webhook-id"); id != refused.header.Get("webhook-id") || got.body != refused.body {
		t.Errorf("the next leader sent %v, where the first sent %v", got, refused)
	}
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(added.GetSecret(), "whsec_"))
	noError(t, err)
	mac := hmac.New(sha256.New, key)
	fmt.Fprint(mac, got.header.Get("webhook-id"), ".", got.header.Get("webhook-timestamp"), ".", got.body)
	if got.header.Get("webhook-signature") != "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)) {
		t.Errorf("wrong signature in %v", got)
	}
	r.await(t, `"192.0.2.2/32"`)
	r.await(t, "Leader elected: "+next.Name)
	r.await(t, "Member failed: "+leader.Name)
	rest.want(http.StatusOK, "POST /webhooks/ops/test", "", `"state":"ok"`, `"pending":false`)
	r.await(t, "Webhook tested: ops")
	if page := rest.want(http.StatusOK, "GET /watch?after_index=0&events=cluster", "", "member_failed"); strings.Contains(page.Body, "bans_added") {
		t.Errorf("a watch of the cluster has bans: %s", page.Body)
	}
	follower.Ctl("cluster", "remove", leader.Name).OK()
	r.await(t, "Member left: "+leader.Name)

	for _, n := range c.Nodes {
		if log := n.Log(); strings.Contains(log, "s3cret") || strings.Contains(log, added.GetSecret()) {
			t.Errorf("a secret is in the log of %s:\n%s", n.Name, log)
		}
	}
}
