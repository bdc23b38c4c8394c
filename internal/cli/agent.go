package cli

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/version"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// newAgent describes this process, as a firewall or a log reader, for the cluster's status.
func newAgent(detail string) *ipfv1.Agent {
	host, _ := os.Hostname() // the token's name tells too
	return &ipfv1.Agent{Id: rand.Text(), Host: strings.ToValidUTF8(host, "?"), Version: version.String(), Detail: strings.ToValidUTF8(detail, "?")}
}

// isOutage reports whether a call failed only because no node could take it.
func isOutage(err error) bool {
	call, ok := errors.AsType[*client.Error](err)
	return ok && call.Code == codes.Unavailable
}

// tell prints each note once. There are only a few that differ.
func (p *program) tell(label string, notes ...string) {
	for _, note := range notes {
		if !p.told[note] {
			p.told[note] = true
			p.printStderr(label + note)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

func (p *program) showAgents(agents []*ipfv1.Agent) {
	if len(agents) == 0 {
		return
	}
	p.printLine("")
	t := p.table("HOST", "RUNS", "SCOPE", "NODE", "TOKEN", "LAG", "DROPPED", "DETAIL")
	for _, a := range agents {
		lag, dropped, detail := count(int(a.GetLag()), "byte"), "", a.GetDetail()
		if a.GetKind() == "firewall" {
			lag, dropped = count(int(a.GetLag()), "entry"), count(int(a.GetPackets()), "packet")
			detail = fmt.Sprintf("%s, %s", count(int(a.GetRanges()), "range"), detail)
		}
		if a.GetObserve() {
			dropped += " (only counted)"
		}
		if a.GetProblem() != "" {
			detail += ": " + a.GetProblem()
		}
		t.row(a.GetHost(), a.GetKind(), formatScope(a.GetScope()), a.GetNode(), a.GetToken(), lag, dropped, detail)
	}
	t.flush()
}
