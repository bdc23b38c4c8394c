package bench

import (
	"context"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// A store is a cluster to write to, through plain gRPC calls to its leader.
type store struct {
	put func(ctx context.Context, prefix string) error
	// watches each open a watch on one follower, and return a function that
	// waits for the next prefix to arrive there.
	watches []func(context.Context) (next func() (string, error))
	count   func() int
	pids    []int
}

var (
	writeSpace  = netip.MustParsePrefix("64.0.0.0/3") // holds every newPrefix
	lastWritten atomic.Uint32
)

// newPrefix returns a host that has not been written, far from the last.
func newPrefix() string {
	n := lastWritten.Add(1) * 2654435761
	return netip.AddrFrom4([4]byte{64 | byte(n>>24)&31, byte(n >> 16), byte(n >> 8), byte(n)}).String() + "/32"
}

func newIPFStore(b *testing.B, leader *harness.Node, followers ...*harness.Node) store {
	client := leader.Client()
	s := store{
		pids: []int{leader.Pid()},
		put: func(ctx context.Context, prefix string) error {
			_, err := client.AddRules(ctx, &ipfv1.AddRulesRequest{RequestId: prefix, Action: "deny", Prefixes: []string{prefix}})
			return err
		},
		count: func() int {
			resp, err := client.ListRules(b.Context(), &ipfv1.ListRulesRequest{PageSize: 1})
			check(b, err)
			return int(resp.GetTotal())
		},
	}
	for _, n := range followers {
		s.pids = append(s.pids, n.Pid())
		s.watches = append(s.watches, func(ctx context.Context) func() (string, error) {
			// A node sends an event only once it enforces the state that holds it.
			stream, err := n.Client().Watch(ctx, &ipfv1.WatchRequest{})
			check(b, err)
			_, err = stream.Recv()
			check(b, err)
			return func() (string, error) {
				for {
					if resp, err := stream.Recv(); err != nil {
						return "", err
					} else if put := resp.GetEvent().GetPut(); len(put) > 0 {
						return put[0].GetPrefix(), nil
					}
				}
			}
		})
	}
	return s
}

// startIPFStore leaves out the few of held that a later write could repeat.
func startIPFStore(b *testing.B, logStore string, held []netip.Prefix) store {
	held = slices.DeleteFunc(held, func(p netip.Prefix) bool { return p.IsSingleIP() && writeSpace.Overlaps(p) })
	c := harness.StartCluster(b, 3, "--log-store", logStore)
	if len(held) > 0 {
		importList(b, c.Leader(), writeList(b, held, ""))
		c.WaitSettled()
	}
	leader := c.Leader()
	return newIPFStore(b, leader, c.Up(leader)...)
}

func startEtcdStore(b *testing.B) (s store) {
	var clientAddrs, peerURLs, members [3]string
	for i := range members {
		clientAddrs[i], peerURLs[i] = harness.ReserveAddr(b), "http://"+harness.ReserveAddr(b)
		members[i] = fmt.Sprint(i, "=", peerURLs[i])
	}
	for i, addr := range clientAddrs {
		p := harness.StartProcess(b, "etcd", exec.Command(tool(b, "etcd"), "--name", fmt.Sprint(i), "--data-dir", b.TempDir()+"/data",
			"--listen-client-urls", "http://"+addr, "--advertise-client-urls", "http://"+addr,
			"--listen-peer-urls", peerURLs[i], "--initial-advertise-peer-urls", peerURLs[i],
			"--initial-cluster", strings.Join(members[:], ",")))
		s.pids = append(s.pids, p.Pid())
	}
	everything := &etcdserverpb.RangeRequest{Key: []byte{0}, RangeEnd: []byte{0}, CountOnly: true}
	for _, addr := range clientAddrs {
		conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(insecure.NewCredentials()))
		check(b, err)
		b.Cleanup(func() { _ = conn.Close() })
		kv := etcdserverpb.NewKVClient(conn)
		var status *etcdserverpb.StatusResponse
		harness.Eventually(b, "etcd to have a leader", func() (err error) {
			if _, err = kv.Range(b.Context(), everything); err == nil {
				status, err = etcdserverpb.NewMaintenanceClient(conn).Status(b.Context(), &etcdserverpb.StatusRequest{})
			}
			return err
		})
		if status.GetLeader() != status.GetHeader().GetMemberId() {
			s.watches = append(s.watches, func(ctx context.Context) func() (string, error) { return watchEtcd(ctx, b, conn) })
			continue
		}
		s.put = func(ctx context.Context, prefix string) error {
			_, err := kv.Put(ctx, &etcdserverpb.PutRequest{Key: []byte(prefix), Value: []byte("deny")})
			return err
		}
		s.count = func() int {
			resp, err := kv.Range(b.Context(), everything)
			check(b, err)
			return int(resp.GetCount())
		}
	}
	return s
}

func watchEtcd(ctx context.Context, b *testing.B, conn *grpc.ClientConn) func() (string, error) {
	stream, err := etcdserverpb.NewWatchClient(conn).Watch(ctx)
	check(b, err)
	check(b, stream.Send(&etcdserverpb.WatchRequest{RequestUnion: &etcdserverpb.WatchRequest_CreateRequest{
		CreateRequest: &etcdserverpb.WatchCreateRequest{Key: []byte{0}, RangeEnd: []byte{0}},
	}}))
	_, err = stream.Recv()
	check(b, err)
	return func() (string, error) {
		resp, err := stream.Recv()
		if err != nil || len(resp.GetEvents()) == 0 {
			return "", err
		}
		return string(resp.GetEvents()[0].Kv.Key), nil
	}
}
