package test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

func TestAProxyThatIsNotTrustedIsPointedOut(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t, "--trusted-proxies", "none")
	n.Ctl("policy", "set", "--rate-limit", "8/h", "--ban-after", "2").OK()
	for i := range 10 {
		n.Probe(host(i))
	}
	n.WantAnswer(goodClient, denied) // so naming others is no way out of a ban
	n.WaitLog("add it to --trusted-proxies")
	n.Ctl("stats").Want(0, "from 127.0.0.1", "--trusted-proxies")
	harness.Eventually(t, "the ban's record", func() error {
		if r := n.Ctl("audit", "--type", "change", "-o", "json").OK(); !strings.Contains(r.Stdout, "belongs in --trusted-proxies") {
			return fmt.Errorf("%s", r)
		}
		return nil
	})
}

func TestGuessersAreSlowedAndTheOperatorIsNot(t *testing.T) {
	t.Parallel()
	const chosen = "chosen-by-the-operator"
	n := harness.NewNode(t, "lone")
	n.Token, n.Env["IPF_ADMIN_TOKEN"] = chosen, chosen
	n.Start()
	n.WaitReady()
	made := strings.TrimSpace(n.Ctl("token", "create", "ci", "--role", "reader").OK().Stdout)

	// Each guesser reports whether it was told that its guess is wrong, or was turned away.
	plain := ipfv1.NewManagementServiceClient(n.Dial(""))
	byStatus := func(a harness.Answer) (bool, bool) {
		return a.Status == http.StatusUnauthorized, a.Status == http.StatusTooManyRequests && a.Header.Get("Retry-After") != ""
	}
	guessers := []func(context.Context, string) (told, turnedAway bool){
		func(ctx context.Context, guess string) (bool, bool) {
			return byStatus(harness.Get(ctx, n.URL(harness.Admin, "/api/v1/ip-rules"), "Authorization", "Bearer "+guess))
		},
		func(ctx context.Context, guess string) (bool, bool) {
			req, _ := http.NewRequestWithContext(ctx, http.MethodPost, n.URL(harness.Admin, "/api/v1/session"), strings.NewReader(`{"token":"`+guess+`"}`))
			req.Header.Set("Content-Type", "application/json")
			res, err := http.DefaultClient.Do(req)
			if err != nil {
				return false, false
			}
			defer res.Body.Close()
			return byStatus(harness.Answer{Status: res.StatusCode, Header: res.Header})
		},
		func(ctx context.Context, guess string) (bool, bool) {
			_, err := plain.ListRules(metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+guess), &ipfv1.ListRulesRequest{})
			return status.Code(err) == codes.Unauthenticated, status.Code(err) == codes.Unavailable && len(status.Convert(err).Details()) == 1
		},
	}
	ctx, stop := context.WithCancel(t.Context())
	var running, allTurnedAway sync.WaitGroup
	var guesses, answers atomic.Int64
	start := time.Now()
	for _, guesser := range guessers {
		allTurnedAway.Add(1)
		once := sync.OnceFunc(allTurnedAway.Done)
		for range 40 {
			running.Go(func() {
				for ; ctx.Err() == nil; time.Sleep(200 * time.Millisecond) {
					if told, turnedAway := guesser(ctx, fmt.Sprint("guess-", guesses.Add(1))); told {
						answers.Add(1)
					} else if turnedAway {
						once()
					}
				}
			})
		}
	}
	done := make(chan struct{})
	go func() { allTurnedAway.Wait(); close(done) }()
	harness.Receive(t, "each kind of guesser to be turned away", done)

	n.Ctl("deny", lateClient).OK()
	n.Ctl("rule", "list", "--token", made).OK()
	newREST(t, n).want(http.StatusOK, "GET /ip-rules", "")
	stop()
	running.Wait()
	if most := 11 + int64(4*time.Since(start).Seconds()); answers.Load() > most {
		t.Errorf("%d guesses were answered, want %d at most", answers.Load(), most)
	}
	n.WaitLog("many wrong tokens")
}
