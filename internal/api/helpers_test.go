package api

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const adminSecret = "the-first-admin-token"

// A fixture is the service of a real one-node cluster, behind a real socket.
type fixture struct {
	ipfv1.ManagementServiceClient
	t     *testing.T
	admin context.Context
	node  *cluster.Node
	disk  *slowDisk
}

// A slowDisk holds up its next write to the log by delay.
type slowDisk struct {
	consensus.Store
	delay atomic.Int64
}

func (d *slowDisk) StoreLogs(entries []*raft.Log) error {
	time.Sleep(time.Duration(d.delay.Swap(0)))
	return d.Store.StoreLogs(entries)
}

func newFixture(t *testing.T) *fixture {
	f := serve(t, 1)
	select {
	case <-f.node.Ready():
	case <-time.After(time.Minute):
		t.Fatal("the node did not become ready")
	}
	return f
}

// serve starts a node that founds a cluster if expect is 1, and never if it is 0.
func serve(t *testing.T, expect int) *fixture {
	t.Parallel()
	disk := &slowDisk{}
	node := must(cluster.Open(cluster.Config{Expect: expect, Config: consensus.Config{
		DataDir: t.TempDir(), Log: slog.New(slog.DiscardHandler),
		WrapStore: func(s consensus.Store) consensus.Store { disk.Store = s; return disk },
	}}))
	t.Cleanup(func() { _ = node.Close() })
	if err := node.Start(new(auth.HashSecret(adminSecret))); err != nil {
		t.Fatal(err)
	}
	limiter := ban.New(ban.Config{State: func() *policy.State { return node.State().State }, HoldsProxy: netip.MustParsePrefix("127.0.0.0/8").Overlaps})
	server := NewGRPCServer(&Service{Node: node, Limiter: limiter, Log: slog.New(slog.DiscardHandler)}, health.NewServer(), nil)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	conn := must(grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials())))
	t.Cleanup(func() { _ = conn.Close() })

	f := &fixture{ManagementServiceClient: ipfv1.NewManagementServiceClient(conn), t: t, node: node, disk: disk}
	f.admin = f.as(adminSecret)
	return f
}

func (f *fixture) as(secret string) context.Context {
	return metadata.AppendToOutgoingContext(f.t.Context(), "authorization", "Bearer "+secret)
}

func (f *fixture) add(scope *ipfv1.Scope, action string, prefixes ...string) *ipfv1.AddRulesResponse {
	return must(f.AddRules(f.admin, &ipfv1.AddRulesRequest{Scope: scope, Action: action, Prefixes: prefixes}))
}

func (f *fixture) createApp(name string) *ipfv1.Scope {
	must(f.CreateApp(f.admin, &ipfv1.CreateAppRequest{App: &ipfv1.App{Name: name, Hosts: []string{name + ".test"}}}))
	return &ipfv1.Scope{App: name}
}

func (f *fixture) total() uint32 {
	return must(f.ListRules(f.admin, &ipfv1.ListRulesRequest{})).GetTotal()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, err error, code codes.Code, text string) {
	t.Helper()
	if s := status.Convert(err); s.Code() != code || !strings.Contains(s.Message(), text) {
		t.Errorf("got %v, want %s with %q", err, code, text)
	}
}
