package api

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestBanStreamAnswersEachInOrder(t *testing.T) {
	f := newFixture(t)
	f.add(nil, "trust", "198.51.100.0/24")
	f.add(nil, "deny", "192.0.2.1")
	cases := []struct{ prefix, ttl, want string }{
		{"192.0.2.1", "1h", "banned"},
		{"192.0.2.1", "1m", "unchanged"},
		{"192.0.2.1", "", "unchanged"},
		{"nonsense", "", `invalid invalid prefix "nonsense"`},
		{"192.0.2.1", "2h", "extended"},
		{"192.0.2.2", "soon", `invalid invalid duration "soon"`},
		{"0.0.0.0/0", "", "no wider than /8"},
		{"198.51.100.7", "", "skipped 198.51.100.7/32 is trusted"},
		{"127.0.0.1", "", "skipped 127.0.0.1/32 holds a trusted proxy"},
		{"192.0.2.3", "never", "banned"},
	}
	stream := must(f.Ban(f.admin))
	for i, c := range cases {
		must(0, stream.Send(&ipfv1.BanRequest{Sequence: uint64(i), Prefix: c.prefix, Ttl: c.ttl}))
	}
	must(0, stream.CloseSend())
	for i, c := range cases {
		got := must(stream.Recv())
		if got.GetSequence() != uint64(i) || !strings.Contains(got.GetOutcome()+" "+got.GetMessage(), c.want) {
			t.Errorf("ban %d: got %v, want %q", i, got, c.want)
		}
	}
	if _, err := stream.Recv(); !errors.Is(err, io.EOF) {
		t.Errorf("the stream ended with %v", err)
	}

	bans := must(f.ListRules(f.admin, &ipfv1.ListRulesRequest{Filter: &ipfv1.RuleFilter{Source: "auto"}})).GetRules()
	if len(bans) != 2 || time.Until(bans[0].GetExpiresAt().AsTime()) < time.Hour || bans[1].GetExpiresAt() != nil || f.total() != 4 {
		t.Errorf("bans = %v; want one of two hours and one for ever, beside the manual rules", bans)
	}
}

func TestBanStreamEndsWhenItsTokenIsRevoked(t *testing.T) {
	f := newFixture(t)
	secret := must(f.CreateToken(f.admin, &ipfv1.CreateTokenRequest{Name: "f2b", Role: "writer"})).GetSecret()
	stream := must(f.Ban(f.as(secret)))
	must(0, stream.Send(&ipfv1.BanRequest{Prefix: "192.0.2.1"}))
	must(stream.Recv())
	must(f.RevokeToken(f.admin, &ipfv1.RevokeTokenRequest{Name: "f2b"}))
	must(0, stream.Send(&ipfv1.BanRequest{Prefix: "192.0.2.2"}))
	wantError(t, errOf(stream.Recv()), codes.Unauthenticated, "revoked")
}

func TestBanAndUndoWaitForABusyLog(t *testing.T) {
	const busy = int64(syncTimeout + 200*time.Millisecond)
	f := newFixture(t)
	f.add(nil, "deny", "192.0.2.1")
	f.disk.delay.Store(busy)
	if _, err := f.Undo(f.admin, &ipfv1.UndoRequest{}); err != nil {
		t.Errorf("undo: %v", err)
	}

	stream := must(f.Ban(f.admin))
	f.disk.delay.Store(busy)
	must(0, stream.Send(&ipfv1.BanRequest{Prefix: "192.0.2.2"}))
	if got, err := stream.Recv(); got.GetOutcome() != "banned" {
		t.Errorf("the ban got %v, %v", got, err)
	}
}
