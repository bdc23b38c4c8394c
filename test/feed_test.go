package test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

func TestFeedReplicatesOnlyTheDifference(t *testing.T) {
	t.Parallel()
	const size = 100_000
	c, p := harness.StartCluster(t, 3), newPublisher(t, listOf(0, size))
	follower := c.Follower()
	wantStdout(t, follower.Ctl("feed", "add", "big", p.URL), "100000 added")
	c.WaitAnswer(listed(0), denied)

	before := appliedIndex(c)
	p.publish(listOf(5, size+5))
	wantStdout(t, follower.Ctl("feed", "refresh", "big"), "has 100000 prefixes: 5 added, 5 removed")
	c.WaitAnswer(listed(0), allowed)
	c.WaitAnswer(listed(size+4), denied)

	watch, err := follower.Client().Watch(t.Context(), &ipfv1.WatchRequest{AfterIndex: &before})
	var resp *ipfv1.WatchResponse
	for err == nil && resp.GetEvent() == nil {
		resp, err = watch.Recv()
	}
	if e := resp.GetEvent(); len(e.GetPut()) != 5 || len(e.GetRemoved()) != 5 || e.GetPutCount()+e.GetRemovedCount() != 10 {
		t.Errorf("got %v (%v), want an event of ten changes", e, err)
	}

	wantStdout(t, follower.Ctl("feed", "delete", "big"), "100000 rules")
	c.WaitAnswer(listed(size+4), allowed)
}

func TestBadDownloadsKeepTheList(t *testing.T) {
	t.Parallel()
	good, other := listOf(0, 200), listOf(1, 201)
	n, p := harness.StartNode(t), newPublisher(t, good)
	n.Ctl("feed", "add", "list", p.URL).OK()

	p.answer(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	n.Ctl("feed", "refresh", "list").Want(exitFailed, "502")
	if s := onlyFeed(t, n); s.GetNextAt().AsTime().Sub(s.GetTriedAt().AsTime()) > 2*time.Minute {
		t.Errorf("want a quick retry after a 502: %v", s)
	}

	var packed bytes.Buffer
	zipper := gzip.NewWriter(&packed)
	_, _ = io.WriteString(zipper, other)
	zipper.Close()
	for cause, handler := range map[string]http.HandlerFunc{
		"404 Not Found":               http.NotFound,
		"HTML":                        file("<!DOCTYPE html>\n<html><body>Your address is 192.0.2.1</body></html>\n"),
		"is empty":                    file(""),
		"3 of 203 entries are broken": file(other + strings.Repeat("192.0.2.256\n", 3)),
		"from 200 prefixes to 99":     file(listOf(1, 100)),
		"from 200 prefixes to 0":      file("# nothing today\n"),
		"gzip data is cut off":        file(packed.String()[:packed.Len()-4]),
		"206 Partial Content":         func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusPartialContent) },
		"the download was cut off after": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", "100000")
			_, _ = io.WriteString(w, other)
		},
	} {
		p.answer(handler)
		n.Ctl("feed", "refresh", "list").Want(exitFailed, "stale", cause)
		s := onlyFeed(t, n)
		if s.GetState() != "stale" || s.GetPrefixes() != 200 || !strings.Contains(s.GetError(), cause) {
			t.Errorf("got %v, want it stale for %q", s, cause)
		}
		if s.GetNextAt().AsTime().Sub(s.GetTriedAt().AsTime()) < time.Hour {
			t.Errorf("after %q the publisher is asked again within the hour: %v", cause, s)
		}
		n.WantAnswer(listed(0), denied)
		n.WantAnswer(listed(200), allowed)
	}

	p.answer(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", "36000")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	n.Ctl("feed", "refresh", "list").Want(exitFailed, "429")
	if s := onlyFeed(t, n); s.GetNextAt().AsTime().Sub(s.GetTriedAt().AsTime()) < 10*time.Hour {
		t.Errorf("Retry-After was not heeded: %v", s)
	}

	// Force accepts a shrink, and only that, and only once.
	p.publish("")
	n.Ctl("feed", "refresh", "list", "--force").Want(exitFailed, "empty")
	p.publish(listOf(1, 100))
	wantStdout(t, n.Ctl("feed", "refresh", "list", "--force"), "101 removed")
	n.WantAnswer(listed(0), allowed)
	p.publish(listOf(1, 2))
	n.Ctl("feed", "refresh", "list").Want(exitFailed, "--force")
}

func TestFeedAsksOnlyForChanges(t *testing.T) {
	t.Parallel()
	n, p := harness.StartNode(t), newPublisher(t, "10.0.0.0/8\n0.0.0.0/1\n"+listOf(0, 3))
	n.Ctl("deny", listed(0)).OK()
	wantStdout(t, n.Ctl("feed", "add", "list", p.URL), "has 3 prefixes", "Left out 2 prefixes")
	n.WantAnswer("10.0.0.1", allowed)
	wantStdout(t, n.Ctl("feed", "refresh", "list"), "has 3 prefixes: 0 added", "Left out 2 prefixes")

	n.Ctl("rule", "delete", listed(1), "--source", "feed:list").OK()
	wantStdout(t, n.Ctl("feed", "refresh", "list"), "1 added")
	n.WantAnswer(listed(1), denied)
	if all, conditional := p.requests.Load(), p.conditional.Load(); all != 3 || conditional != 1 {
		t.Errorf("%d of %d requests were conditional, want only the second of 3", conditional, all)
	}

	p.publish(listOf(1, 3))
	wantStdout(t, n.Ctl("feed", "refresh", "list"), "1 removed")
	n.WantAnswer(listed(0), denied) // by hand
}

func TestFeedScheduleSurvivesTheLeader(t *testing.T) {
	t.Parallel()
	c, p := harness.StartCluster(t, 3), newPublisher(t, listOf(0, 10))
	c.Ctl("feed", "add", "list", p.URL, "--every", "1s").OK()
	c.Leader().Kill()
	p.publish(listOf(1, 11))
	c.WaitAnswer(listed(10), denied)
	c.WaitAnswer(listed(0), allowed)
}

func TestDeletingAFeedEndsItsDownload(t *testing.T) {
	t.Parallel()
	n, p := harness.StartNode(t), newPublisher(t, listOf(0, 10))
	n.Ctl("feed", "add", "list", p.URL, "--every", "never").OK()
	steps := make(chan string, 2)
	p.answer(func(_ http.ResponseWriter, r *http.Request) {
		steps <- "began"
		<-r.Context().Done()
		steps <- "ended"
	})
	refresh := make(chan harness.Result, 1)
	go func() { refresh <- n.Ctl("feed", "refresh", "list", "--timeout", "2s") }()
	harness.Receive(t, "the download to begin", steps)
	n.Ctl("feed", "delete", "list").OK()
	harness.Receive(t, "the download to end", steps)
	if r := harness.Receive(t, "the refresh to end", refresh); r.Code == 0 {
		t.Errorf("want a failure from %s", r)
	}
}

func TestFeedsThatAllow(t *testing.T) {
	t.Parallel()
	n, p := harness.StartNode(t), newPublisher(t, "10.0.0.0/8\n")
	n.Ctl("app", "create", "wiki", "--host", "wiki.test").OK()
	n.Ctl("policy", "set", "--app", "wiki", "--default", "deny").OK()
	n.Ctl("feed", "add", "office", p.URL, "--app", "wiki", "--action", "allow").OK()
	n.Ctl("check", "10.0.0.1", "--app", "wiki").OK()
	p.publish("0.0.0.0/0\n")
	n.Ctl("feed", "refresh", "office", "--force").Want(exitFailed, "every IPv4 address")
	n.Ctl("check", goodClient, "--app", "wiki").Want(exitDenied)
}

func TestFeedsAreForAdminsAndKeepSecrets(t *testing.T) {
	t.Parallel()
	const secret = "open-sesame"
	n, p := harness.StartNode(t), newPublisher(t, "")
	writer := strings.TrimSpace(n.Ctl("token", "create", "ci", "--role", "writer").OK().Stdout)
	n.Ctl("feed", "add", "list", p.URL, "--token", writer).Want(exitFailed, "admin")
	n.Ctl("geoip", "load", p.URL, "--token", writer).Want(exitFailed, "admin")
	if p.requests.Load() > 0 {
		t.Error("a writer made the node download a URL")
	}

	// The first download fails, and the server repeats what it was sent.
	p.answer(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", fmt.Sprintf("http://127.0.0.1:%s/%s", r.Header.Get("X-Key"), r.URL.Query().Get("key")))
		w.WriteHeader(http.StatusFound)
	})
	if err := os.WriteFile(filepath.Join(n.Dir, "key"), []byte("X-Key: "+secret+"-1\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	shown := n.Ctl("feed", "add", "list", p.URL+"?key="+secret+"-2", "--auth-header-file", "key").Want(0, "warning: the first download failed").String()
	_, shown, _ = strings.Cut(shown, "\n") // the command line
	shown += n.Ctl("feed", "list").OK().String() + n.Ctl("feed", "list", "-o", "json").OK().String()

	p.answer(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Key") == secret+"-1" && r.URL.Query().Get("key") == secret+"-2" {
			_, _ = io.WriteString(w, badRange)
		}
	})
	n.WaitLog("feed is stale")
	shown += n.Log()
	n.Restart()
	n.Ctl("feed", "refresh", "list", "--token", writer).OK()
	n.WantAnswer(badClient, denied)
	n.Ctl("feed", "delete", "list", "--token", writer).Want(exitFailed, "admin")
	if strings.Contains(shown, secret) {
		t.Errorf("a secret is in:\n%s", shown)
	}
}

func TestAFeedOfBansMayShrinkToNothing(t *testing.T) {
	t.Parallel()
	n, p := harness.StartNode(t), newPublisher(t, listOf(0, 10))
	n.Ctl("feed", "add", "bans", p.URL, "--allow-shrink").OK()
	n.WantAnswer(listed(0), denied)
	p.publish("")
	wantStdout(t, n.Ctl("feed", "refresh", "bans"), "10 removed")
	n.WantAnswer(listed(0), allowed)
}
