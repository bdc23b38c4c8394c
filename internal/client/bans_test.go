package client

import (
	"context"
	"errors"
	"io"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Ban gives each ban the server's next answer.
func (s *server) Ban(stream ipfv1.ManagementService_BanServer) error {
	for {
		req, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = s.answer(stream.Context(), "")
		}
		if err == nil {
			err = stream.Send(&ipfv1.BanResponse{Sequence: req.GetSequence(), Outcome: "banned"})
		}
		if err != nil {
			return err
		}
	}
}

// queuedBans returns a closed channel of n bans, of which every seventh is invalid.
func queuedBans(n int) chan Ban {
	bans := make(chan Ban, n)
	for i := range uint64(n) {
		ban := Ban{Request: &ipfv1.BanRequest{Sequence: i}}
		if i%7 == 6 {
			ban.Invalid = errors.New("bad")
		}
		bans <- ban
	}
	close(bans)
	return bans
}

func ignoreAnswer(*ipfv1.BanResponse) error { return nil }

func TestStreamBansAnswersEachOnceThroughFailures(t *testing.T) {
	t.Parallel()
	const total = 2*BanWindow + 1
	c := dial(t, 4*time.Second, absent(t), serve(t, accept, accept, crash).addr, serve(t, accept, hang).addr,
		serve(t, accept, noLeader).addr, serve(t, accept).addr)
	var next uint64
	err := c.StreamBans(t.Context(), queuedBans(total), func(resp *ipfv1.BanResponse) error {
		if resp.GetSequence() != next || (resp.GetOutcome() == "invalid") != (next%7 == 6) {
			t.Fatalf("answer %d is %v", next, resp)
		}
		next++
		return nil
	})
	if err != nil || next != total || !c.Wrote() {
		t.Errorf("got %d answers and %v", next, err)
	}
}

func TestStreamBansOutcome(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		answers      []answer
		code         codes.Code
		maybeApplied bool
		text         string
	}{
		"no leader":          {[]answer{noLeader}, codes.Unavailable, false, "(no leader)"},
		"hanging":            {[]answer{hang}, codes.Unavailable, true, "no answer in time"},
		"crashing":           {[]answer{crash}, codes.Unavailable, true, ""},
		"refused":            {[]answer{fail(codes.PermissionDenied)}, codes.PermissionDenied, false, "failed as told"},
		"lost, then refused": {[]answer{fail(codes.Unavailable), fail(codes.Unauthenticated)}, codes.Unauthenticated, true, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bans := queuedBans(BanWindow + 5)
			err := dial(t, 2*time.Second, serve(t, tt.answers...).addr).StreamBans(t.Context(), bans, ignoreAnswer)
			wantError(t, err, tt.code, tt.maybeApplied, tt.text)
			if len(bans) < 5 {
				t.Errorf("it left %d bans unread, and so read beyond its window", len(bans))
			}
		})
	}
}

func TestStreamBansEndsCleanlyWhenInterruptedIdle(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	bans := make(chan Ban, 1)
	bans <- Ban{Request: &ipfv1.BanRequest{}}
	err := dial(t, time.Minute, serve(t, accept).addr).StreamBans(ctx, bans, func(*ipfv1.BanResponse) error {
		cancel()
		return nil
	})
	if err != nil {
		t.Error(err)
	}
}
