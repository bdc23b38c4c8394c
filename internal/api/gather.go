package api

import (
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/cluster"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// gatherTimeout is how long each node has to report its refusals or statistics.
const gatherTimeout = time.Second

// nodeService answers other nodes, which have proved that they hold the cluster secret.
type nodeService struct {
	ipfv1.UnimplementedNodeServiceServer
	service *Service
}

// ServePeers lets other nodes ask for this one's refusals and statistics. Call
// it before the node starts.
func (s *Service) ServePeers() {
	ipfv1.RegisterNodeServiceServer(s.Node.PeerServices(), nodeService{service: s})
}

// gather asks this node and all others at once, and names those that failed.
func gather[T proto.Message](node *cluster.Node, own func() (T, error), other func(ipfv1.NodeServiceClient) (T, error)) (answers []T, unanswered []string) {
	var mu sync.Mutex
	note := func(label string, answer T, err error) {
		mu.Lock()
		defer mu.Unlock()
		if err != nil {
			unanswered = append(unanswered, label)
		} else {
			answers = append(answers, answer)
		}
	}
	var calls sync.WaitGroup
	for _, peer := range node.Others() {
		calls.Go(func() {
			answer, err := other(ipfv1.NewNodeServiceClient(peer.Conn))
			note(peer.Label, answer, err)
		})
	}
	answer, err := own()
	note(node.Health().Name, answer, err)
	calls.Wait()
	slices.Sort(unanswered)
	return answers, unanswered
}
