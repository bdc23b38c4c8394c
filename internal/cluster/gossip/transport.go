package gossip

import (
	"context"
	"log"
	"net"
	"net/netip"

	"github.com/hashicorp/memberlist"

	"github.com/ipf-cluster/ipf/internal/util/connlimit"
)

// A transport is memberlist's own, with a bound on its TCP connections. Anyone can
// open one, and memberlist reads a whole message before it checks the key.
type transport struct {
	*memberlist.NetTransport
	streams chan net.Conn
	stop    context.CancelFunc
}

func newTransport(bind netip.AddrPort, pool *connlimit.Pool, logger *log.Logger) (*transport, error) {
	config := &memberlist.NetTransportConfig{BindAddrs: []string{bind.Addr().String()}, BindPort: int(bind.Port()), Logger: logger}
	inner, err := memberlist.NewNetTransport(config)
	for tries := 1; err != nil && bind.Port() == 0 && tries < 10; tries++ { // the TCP port that was free may be taken for UDP
		inner, err = memberlist.NewNetTransport(config)
	}
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	t := &transport{NetTransport: inner, streams: make(chan net.Conn), stop: stop}
	go t.admit(ctx, pool)
	return t, nil
}

func (t *transport) admit(ctx context.Context, pool *connlimit.Pool) {
	for {
		select {
		case raw := <-t.NetTransport.StreamCh():
			if conn := pool.Admit(raw); conn != nil {
				select {
				case t.streams <- conn:
				case <-ctx.Done():
					_ = conn.Close()
				}
			}
		case <-ctx.Done():
			return
		}
	}
}

func (t *transport) StreamCh() <-chan net.Conn { return t.streams }

func (t *transport) Shutdown() error {
	defer t.stop()
	return t.NetTransport.Shutdown()
}
