package harness

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Dial returns a plain connection to the node's gRPC listener, which presents
// token unless that is empty. It follows the node through restarts, but repeats
// no call.
func (n *Node) Dial(token string) *grpc.ClientConn {
	n.t.Helper()
	conn := n.dial(token)
	n.t.Cleanup(func() { conn.Close() })
	return conn
}

func (n *Node) dial(token string) *grpc.ClientConn {
	n.t.Helper()
	conn, err := grpc.NewClient("passthrough:///"+n.Addr(GRPC),
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithContextDialer(n.connect), grpc.WithPerRPCCredentials(bearer(token)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: pollInterval, MaxDelay: pollInterval, Multiplier: 1},
			MinConnectTimeout: Patience,
		}))
	if err != nil {
		n.t.Fatal(err)
	}
	return conn
}

type bearer string

func (bearer) RequireTransportSecurity() bool { return false }

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	if b == "" {
		return nil, nil
	}
	return map[string]string{"authorization": "Bearer " + string(b)}, nil
}

// Client returns the management API of this node, called with its token.
func (n *Node) Client() ipfv1.ManagementServiceClient {
	n.t.Helper()
	return ipfv1.NewManagementServiceClient(n.Dial(n.AdminToken()))
}

// AdminToken returns Token, or else the one that the node made.
func (n *Node) AdminToken() string {
	n.t.Helper()
	if n.Token != "" {
		return n.Token
	}
	token, err := textfile.ReadSecret(filepath.Join(n.DataDir(), "admin.token"))
	if err != nil {
		n.t.Fatal(err)
	}
	return token
}

// statusTimeout keeps a paused node from using up a wait.
const statusTimeout = 5 * time.Second

// Status returns the cluster as this node sees it.
func (n *Node) Status() (*ipfv1.GetClusterStatusResponse, error) {
	n.t.Helper()
	conn := n.dial(n.AdminToken())
	defer conn.Close()
	ctx, cancel := context.WithTimeout(n.t.Context(), statusTimeout)
	defer cancel()
	return ipfv1.NewManagementServiceClient(conn).GetClusterStatus(ctx, &ipfv1.GetClusterStatusRequest{})
}

// WaitStatus returns the node's first status that ok accepts.
func (n *Node) WaitStatus(what string, ok func(*ipfv1.GetClusterStatusResponse) bool) (status *ipfv1.GetClusterStatusResponse) {
	n.t.Helper()
	n.eventually("to report "+what, func() (err error) {
		if status, err = n.Status(); err == nil && !ok(status) {
			return fmt.Errorf("its status is %v", status)
		}
		return err
	})
	return status
}

// WaitNoLeader waits until the node knows of no leader.
func (n *Node) WaitNoLeader() {
	n.t.Helper()
	n.WaitStatus("no leader", func(s *ipfv1.GetClusterStatusResponse) bool { return s.GetLeaderId() == "" })
}
