package acme

import (
	"context"
	"maps"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/acme/coverage"
	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// tidy deletes what no host needs, and seals again what an earlier key has sealed. A removed
// host's certificate stays until it expires, in case the host comes back.
func (o *orderer) tidy(ctx context.Context, state *fsm.State, hosts map[string]string) error {
	var commands []*ipfv1.Command
	reseal := func(name string, sealed []byte) {
		if secret, old := o.keys.open(name, sealed); old {
			change := &ipfv1.Command_Reseal{Name: name, Old: sealed, Sealed: o.keys.seal(name, secret)}
			commands = append(commands, &ipfv1.Command{Change: &ipfv1.Command_Reseal_{Reseal: change}})
		}
	}
	for _, c := range state.Certificates {
		if hosts[c.GetHost()] == "" && c.GetExpiresAt().AsTime().Before(time.Now()) {
			commands = append(commands, &ipfv1.Command{Change: &ipfv1.Command_DeleteCertificate{DeleteCertificate: c.GetHost()}})
		} else if len(o.keys) > 1 {
			reseal(c.GetHost(), c.GetSealedKey())
		}
	}
	for _, f := range state.Files {
		// A challenge is left behind by a node that dies during an order.
		if name, ok := strings.CutPrefix(f.GetKey(), fsm.ChallengeFiles+"/"); ok && hosts[strings.TrimSuffix(name, ".json")] == "" {
			commands = append(commands, &ipfv1.Command{Change: &ipfv1.Command_DeleteFiles{DeleteFiles: f.GetKey()}})
		} else if len(o.keys) > 1 {
			reseal(f.GetKey(), f.GetSealed())
		}
	}
	if len(commands) == 0 {
		return nil
	}
	// A node that is catching up must not delete by what it knew before.
	if err := o.node.Sync(ctx); err != nil || !maps.Equal(hosts, coverage.Hosts(o.node.State().State)) {
		return err
	}
	for _, cmd := range commands {
		if err := o.write(ctx, cmd); err != nil {
			return err
		}
	}
	return nil
}
