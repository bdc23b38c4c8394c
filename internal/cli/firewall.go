package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/firewall"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const repairEvery = time.Second

func (p *program) firewallCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "firewall",
		Short: "Drop a scope's denied addresses in this host's kernel",
		Long: `Keep an nftables table equal to the addresses that a scope denies, until interrupted.
It needs Linux, the capability CAP_NET_ADMIN and a reader token, and no node on this host.

It never drops loopback, the cluster's members, trusted proxies, trusted addresses, or
replies to this host's own connections. The table stays when the command ends, and timed
bans end by themselves; --remove takes it away.`,
		Example: `  ipfctl firewall --dry-run
  ipfctl firewall --addr node1,node2,node3
  ipfctl firewall --source auto --ports 22,443
  ipfctl firewall --remove`,
	}
	req, flags := &ipfv1.FollowDroppedRequest{}, cmd.Flags()
	var name string
	scope := p.scopeFlags(cmd)
	singleFlag(cmd, &req.Source, "source", "only the denies from this `SOURCE`: manual, auto, file or feed:NAME")
	singleFlag(cmd, &name, "name", "a `NAME` for its table, to run several firewalls on one host")
	portTexts := flags.StringArray("ports", nil, "drop only packets for these TCP and UDP `PORTS`, such as 22,8000-8100")
	flags.BoolVar(&req.KeepPrivate, "keep-private", false, "drop denied private addresses too")
	flags.BoolVar(&req.KeepWide, "keep-wide", false, "take denies of more than a /8 (IPv6: a /16) too")
	dryRun := flags.Bool("dry-run", false, "print what would be dropped, and change nothing")
	remove := flags.Bool("remove", false, "delete the table, and end")

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		var cfg firewall.Config
		ports, portsErr := splitItems("port", *portTexts)
		var scopeErr, nameErr, sourceErr error
		req.Scope, scopeErr = scope.parse()
		cfg.Table, nameErr = firewall.TableName(name)
		if req.Source != "" {
			_, sourceErr = policy.ParseSource(req.Source)
		}
		cfg.Ports, err = firewall.ParsePorts(ports)
		switch err := cmp.Or(scopeErr, nameErr, sourceErr, portsErr, err); {
		case err != nil:
			return err
		case *dryRun && *remove:
			return usagef("--dry-run cannot go with --remove")
		}
		detail := "all ports"
		if len(ports) > 0 {
			detail = "ports " + strings.Join(ports, ",")
		}
		if req.Source != "" {
			detail += ", source " + req.Source
		}
		if *dryRun {
			return p.previewFirewall(cmd.Context(), req, detail)
		}
		table, err := firewall.Open(cfg)
		switch {
		case errors.Is(err, firewall.ErrInUse) && *remove:
			return fmt.Errorf("%w %s; stop it first", err, cfg.Table)
		case errors.Is(err, firewall.ErrInUse):
			return fmt.Errorf("%w %s; stop it first, or give this one another --name", err, cfg.Table)
		case err != nil:
			return err
		}
		defer table.Close()
		if *remove {
			return p.removeFirewall(table, cfg.Table)
		}
		k := &keeper{program: p, table: table, name: cfg.Table}
		req.Agent = newAgent(detail)
		k.request.Store(req)
		err = k.run(cmd.Context())
		if table.InForce() {
			p.printStderr(fmt.Sprintf(`The table inet %s stays; "%s" takes it away.`, cfg.Table, removeCommand(name)))
		}
		return err
	}
	return cmd
}

func removeCommand(instance string) string {
	if instance != "" {
		instance = " --name " + instance
	}
	return "ipfctl firewall" + instance + " --remove"
}

func (p *program) removeFirewall(table *firewall.Table, name string) error {
	exists, others, err := table.Remove()
	if err != nil {
		return err
	}
	for _, other := range others {
		p.printStderr(fmt.Sprintf(`note: another table stays in force; "%s" takes it away`, removeCommand(other)))
	}
	text := "There is no table inet " + name + "."
	if exists {
		text = "Removed the table inet " + name + "."
	}
	if p.json {
		return p.printJSONLine(fmt.Sprintf(`{"table":%q,"removed":%t}`, name, exists))
	}
	p.printLine("%s", text)
	return nil
}

var errPreviewed = errors.New("previewed")

func (p *program) previewFirewall(ctx context.Context, req *ipfv1.FollowDroppedRequest, detail string) error {
	c, err := p.connect()
	if err != nil {
		return err
	}
	var update *firewall.Update
	req.AllowStale = true
	err = c.FollowFirewall(ctx, func() *ipfv1.FollowDroppedRequest { return req }, func(u *firewall.Update) error { update = u; return errPreviewed })
	if !errors.Is(err, errPreviewed) {
		return err
	}
	var ranges []firewall.Range
	for _, r := range update.Ranges {
		ranges = firewall.Join(ranges, r)
	}
	preview := &ipfv1.FirewallPreview{Observe: update.Last.GetObserve(), Notes: update.Last.GetNotes(), Stale: update.Last.GetStale()}
	for _, r := range ranges {
		var expires *timestamppb.Timestamp
		if r.Expires != 0 {
			expires = timestamppb.New(time.UnixMilli(r.Expires))
		}
		for _, prefix := range r.Prefixes() {
			preview.Dropped = append(preview.Dropped, &ipfv1.FirewallPreview_Entry{Prefix: prefix.String(), ExpiresAt: expires})
		}
	}
	return p.print(preview, func() {
		if len(ranges) > 0 {
			t, now := p.table("PREFIX", "EXPIRES"), time.Now()
			for _, e := range preview.Dropped {
				t.row(e.GetPrefix(), formatExpiry(e.GetExpiresAt(), now))
			}
			t.flush()
		}
		p.printLine("Would %s packets from %s in %s, on %s. Nothing was changed.",
			firewallVerb(preview.Observe), count(len(preview.Dropped), "prefix"), count(len(ranges), "range"), detail)
	})
}

func firewallVerb(observe bool) string {
	if observe {
		return "count"
	}
	return "drop"
}

// A keeper keeps a table up to date while the cluster answers, and in place when it does not.
type keeper struct {
	*program
	table   *firewall.Table
	name    string
	request atomic.Pointer[ipfv1.FollowDroppedRequest]

	heard   bool             // from any node
	applied *firewall.Update // the latest
	problem string
	outage  bool
}

func (k *keeper) run(ctx context.Context) error {
	c, err := k.connect()
	if err != nil {
		return err
	}
	k.publish()
	ctx, cancel := context.WithCancel(ctx)
	updates, failures := make(chan *firewall.Update), make(chan error)
	go func() {
		defer close(failures)
		for ctx.Err() == nil {
			failures <- c.FollowFirewall(ctx, k.request.Load, func(u *firewall.Update) error {
				select {
				case updates <- u:
				case <-ctx.Done():
				}
				return nil
			})
			sleep(ctx, time.Second)
		}
	}()
	defer func() {
		cancel()
		for range failures { // until the client is free to be closed
		}
	}()

	tick := time.NewTicker(repairEvery)
	defer tick.Stop()
	for {
		select {
		case u := <-updates:
			if err := k.apply(u); err != nil {
				return err
			}
		case <-tick.C:
			if tried, err := k.table.Repair(); tried {
				k.wrote(err, "The table had been changed or removed, and is back.")
			}
		case err := <-failures:
			if ctx.Err() == nil && !isOutage(err) {
				return err
			}
			if ctx.Err() == nil && !k.outage {
				effect := "the table stays as it is until a node with a leader answers: "
				if !k.table.InForce() {
					effect = "nothing is dropped until a node answers: "
				}
				k.printStderr("warning: " + effect + k.redact(err.Error()))
			}
			k.outage = true
		case <-ctx.Done():
			return nil
		}
		k.publish()
	}
}

// apply fails only if the table could never be written.
func (k *keeper) apply(u *firewall.Update) error {
	k.heard = true
	if k.request.Load().GetAllowStale() {
		k.publish() // now, as a large update takes seconds
	}
	err := k.table.Apply(u)
	if err != nil && k.applied == nil {
		return err
	} else if err != nil {
		k.wrote(err, "")
	}
	k.tell("note: ", u.Last.GetNotes()...)
	if k.applied == nil || k.outage || k.applied.Last.GetObserve() != u.Last.GetObserve() || k.applied.Last.GetOff() != u.Last.GetOff() {
		k.printStderr(fmt.Sprintf("The table inet %s now %ss packets from %s, on %s.",
			k.name, firewallVerb(u.Last.GetObserve()), count(k.table.Status().Ranges, "range"), k.request.Load().GetAgent().GetDetail()))
	}
	if k.applied == nil {
		k.printNotes(nil, u.Last.GetStale())
	}
	k.applied, k.outage = &firewall.Update{Last: u.Last}, false
	return nil
}

// wrote tells of an attempt to rebuild the table, but of each error only once.
func (k *keeper) wrote(err error, success string) {
	switch {
	case err == nil:
		k.printStderr(success)
		k.problem = ""
	case err.Error() != k.problem:
		k.problem = err.Error()
		k.printStderr("warning: " + k.problem)
	}
}

// publish sets what the next message to a node says.
func (k *keeper) publish() {
	req := proto.CloneOf(k.request.Load())
	req.AllowStale = !k.heard && !k.table.InForce() // old rules are better than none, but not than newer ones
	agent, status := req.Agent, k.table.Status()
	agent.Ranges, agent.Packets, agent.Problem = uint64(status.Ranges), status.Packets, k.problem
	if k.applied != nil {
		req.TrustedProxies = k.applied.Last.GetTrustedProxies()
	}
	if k.applied != nil && k.problem == "" {
		agent.Index, agent.Observe = k.applied.Last.GetIndex(), k.applied.Last.GetObserve()
	}
	k.request.Store(req)
}
