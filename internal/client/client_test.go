package client

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// An answer is how a server treats one attempt.
type answer func(context.Context, *server) error

func accept(context.Context, *server) error { return nil }

func fail(code codes.Code) answer {
	return func(context.Context, *server) error { return status.Error(code, "failed as told") }
}

func noLeader(context.Context, *server) error {
	st, _ := status.New(codes.Unavailable, "no leader; nothing was changed").WithDetails(&errdetails.ErrorInfo{Reason: "NOT_APPLIED", Metadata: map[string]string{"cause": "no leader"}})
	return st.Err()
}

// awaitLeader gives up shortly before the deadline, as a node does.
func awaitLeader(ctx context.Context, s *server) error {
	deadline, _ := ctx.Deadline()
	time.Sleep(time.Until(deadline) - 400*time.Millisecond)
	return noLeader(ctx, s)
}

func hang(ctx context.Context, _ *server) error {
	<-ctx.Done()
	return ctx.Err()
}

func crash(ctx context.Context, s *server) error {
	go s.grpc.Stop()
	return hang(ctx, s)
}

// A server gives its answers in order, and repeats the last.
type server struct {
	ipfv1.UnimplementedManagementServiceServer
	addr    string
	grpc    *grpc.Server
	answers []answer

	mu  sync.Mutex
	ids []string // of each attempt
}

func serve(t *testing.T, answers ...answer) *server {
	l := listen(t)
	s := &server{addr: l.Addr().String(), grpc: grpc.NewServer(), answers: answers}
	ipfv1.RegisterManagementServiceServer(s.grpc, s)
	grpc_health_v1.RegisterHealthServer(s.grpc, health.NewServer())
	go func() { _ = s.grpc.Serve(l) }()
	t.Cleanup(s.grpc.Stop)
	return s
}

func (s *server) answer(ctx context.Context, id string) error {
	if !slices.Equal(metadata.ValueFromIncomingContext(ctx, "authorization"), []string{"Bearer secret"}) {
		return status.Error(codes.Unauthenticated, "not the token")
	}
	s.mu.Lock()
	next := s.answers[min(len(s.ids), len(s.answers)-1)]
	s.ids = append(s.ids, id)
	s.mu.Unlock()
	return next(ctx, s)
}

func (s *server) seen() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.ids)
}

func (s *server) AddRules(ctx context.Context, req *ipfv1.AddRulesRequest) (*ipfv1.AddRulesResponse, error) {
	return &ipfv1.AddRulesResponse{Added: 1}, s.answer(ctx, req.GetRequestId())
}

func (s *server) Check(ctx context.Context, _ *ipfv1.CheckRequest) (*ipfv1.CheckResponse, error) {
	return &ipfv1.CheckResponse{}, s.answer(ctx, "")
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// frozen returns an address where, as for a stopped process, only the kernel accepts.
func frozen(t *testing.T) string { return listen(t).Addr().String() }

// absent returns an address that refuses connections. It is the near end of a
// connection, so no other test can take the port.
func absent(t *testing.T) string {
	conn, err := net.Dial("tcp", frozen(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn.LocalAddr().String()
}

func dial(t *testing.T, timeout time.Duration, addrs ...string) *Client {
	c, err := New(Config{Addrs: addrs, Token: "secret", Timeout: timeout})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func write(ctx context.Context, c *Client) error {
	_, err := c.AddRules(ctx, &ipfv1.AddRulesRequest{})
	return err
}

func wantError(t *testing.T, err error, code codes.Code, maybeApplied bool, text string) {
	t.Helper()
	e, ok := errors.AsType[*Error](err)
	if !ok || e.Code != code || e.MaybeApplied != maybeApplied || !strings.Contains(e.Message, text) {
		t.Errorf("got %#v, want %v, maybe applied: %t, and %q", err, code, maybeApplied, text)
	}
}

func TestRetriesKeepOneRequestID(t *testing.T) {
	t.Parallel()
	a := serve(t, noLeader, fail(codes.Unavailable), crash)
	b := serve(t, fail(codes.Internal), noLeader, noLeader, accept)
	c := dial(t, time.Minute, a.addr, b.addr)
	req := &ipfv1.AddRulesRequest{}
	if resp, err := c.AddRules(t.Context(), req); err != nil || resp.GetAdded() != 1 || !c.Wrote() {
		t.Fatalf("got %v, %v", resp, err)
	}
	ids := slices.Concat(a.seen(), b.seen())
	if len(ids) != 7 || ids[0] == "" || len(slices.Compact(slices.Clone(ids))) != 1 {
		t.Errorf("request ids %q, want one id 7 times", ids)
	}

	if _, err := c.AddRules(t.Context(), req); err != nil {
		t.Fatal(err)
	}
	if again := b.seen()[4]; again == ids[0] {
		t.Errorf("a second write has the same id %q", again)
	}
}

func TestMovesOnToANodeThatWorks(t *testing.T) {
	t.Parallel()
	for name, bad := range map[string]string{
		"absent":    absent(t),
		"frozen":    frozen(t),
		"hanging":   serve(t, hang).addr,
		"crashing":  serve(t, crash).addr,
		"no leader": serve(t, noLeader).addr,
	} {
		if err := write(t.Context(), dial(t, 4*time.Second, bad, serve(t, accept).addr)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestOutcomeOfAFailedWrite(t *testing.T) {
	t.Parallel()
	var wg sync.WaitGroup // the cases mostly wait, so all run at once
	defer wg.Wait()
	for _, tt := range []struct {
		name         string
		addr         string
		code         codes.Code
		maybeApplied bool
		text         string
	}{
		{"frozen", frozen(t), codes.Unavailable, false, "(no answer)"},
		{"no leader", serve(t, noLeader).addr, codes.Unavailable, false, "(no leader)"},
		{"no leader by the deadline", serve(t, awaitLeader).addr, codes.Unavailable, false, "(no leader)"},
		{"hanging", serve(t, hang).addr, codes.Unavailable, true, "no success within 3s"},
		{"crashing", serve(t, crash).addr, codes.Unavailable, true, "no success within 3s"},
		{"unavailable", serve(t, fail(codes.Unavailable)).addr, codes.Unavailable, true, "failed as told"},
		{"internal", serve(t, fail(codes.Internal)).addr, codes.Unavailable, true, "failed as told"},
		{"lost, then no leader", serve(t, fail(codes.Unknown), noLeader).addr, codes.Unavailable, true, "(no leader)"},
		{"refused", serve(t, fail(codes.InvalidArgument), accept).addr, codes.InvalidArgument, false, "failed as told"},
		{"no leader, then refused", serve(t, noLeader, fail(codes.PermissionDenied)).addr, codes.PermissionDenied, false, ""},
		{"lost, then token refused", serve(t, fail(codes.Unavailable), fail(codes.Unauthenticated)).addr, codes.Unauthenticated, true, ""},
		{"lost, then judged", serve(t, fail(codes.Unavailable), fail(codes.AlreadyExists)).addr, codes.AlreadyExists, false, ""},
	} {
		wg.Go(func() {
			t.Run(tt.name, func(t *testing.T) {
				c := dial(t, 3*time.Second, tt.addr)
				wantError(t, write(t.Context(), c), tt.code, tt.maybeApplied, tt.text)
				if c.Wrote() {
					t.Error("the client says that it wrote")
				}
			})
		})
	}
}

func TestGivesUpEarlyIfNothingListens(t *testing.T) {
	t.Parallel()
	a, b := absent(t), absent(t)
	wantError(t, write(t.Context(), dial(t, 24*time.Hour, a, b)), codes.Unavailable, false,
		"cannot connect to "+a+" (connection refused), "+b+" (connection refused); is the node running?")
}

func TestFailedReadChangedNothing(t *testing.T) {
	t.Parallel()
	_, err := dial(t, time.Second, serve(t, hang).addr).Check(t.Context(), &ipfv1.CheckRequest{})
	wantError(t, err, codes.Unavailable, false, "")
}

func TestInterruptedWrite(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	s := serve(t, func(ctx context.Context, s *server) error {
		cancel()
		return hang(ctx, s)
	})
	c := dial(t, time.Minute, s.addr)
	wantError(t, write(ctx, c), codes.Canceled, true, "interrupted")
	wantError(t, write(ctx, c), codes.Canceled, false, "interrupted") // never sent
}

func TestRefusesTextThatIsNotUTF8(t *testing.T) {
	_, err := dial(t, time.Minute, serve(t, accept).addr).AddRules(t.Context(), &ipfv1.AddRulesRequest{Reason: "\xff"})
	wantError(t, err, codes.InvalidArgument, false, "UTF-8")
}

func TestStreamOutlivesItsOpening(t *testing.T) {
	c := dial(t, time.Minute, absent(t), serve(t, accept).addr)
	stream, err := grpc_health_v1.NewHealthClient(c).Watch(t.Context(), &grpc_health_v1.HealthCheckRequest{})
	if err != nil {
		t.Fatal(err)
	}
	if resp, err := stream.Recv(); resp.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
		t.Errorf("got %v, %v", resp, err)
	}
}
