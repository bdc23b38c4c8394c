package cli

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) watchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch",
		Short: "Print changes as they happen",
		Long: `Print a line for each change, in order, until interrupted. With -o json each line
is a JSON object that also holds the rules.

If a node dies, hangs or loses its leader, the watch goes on at the next address
with no change lost or repeated. An index means the same on every node.

--events selects what a webhook would get. While the cluster has no webhook, the
events of feeds, cluster and certs are not in the log: the node then tells what it
sees, with the index 0, beginning with the present leader and whatever is failing.`,
		Example: `  ipfctl watch
  ipfctl watch --events bans
  ipfctl --addr node1,node2,node3 watch --from 1042 -o json`,
	}
	var from string
	var events []string
	eventsFlag(cmd, &events, "print only these `KINDS`, of bans,feeds,cluster,certs (default: every change)")
	singleFlag(cmd, &from, "from", "begin with the first change after `INDEX` (default: now)")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		topics, err := fsm.ParseTopics(events...)
		if err != nil {
			return err
		}
		w := &client.Watcher{Topics: topics, OnChange: func(e *ipfv1.Event) error {
			if len(topics) > 0 && !fsm.InTopics(e.GetAction(), topics...) {
				return nil // from a node that is too old to select
			}
			return p.printChange(e)
		}}
		if from != "" {
			index, err := strconv.ParseUint(from, 10, 64)
			if err != nil {
				return errs.BadValue("--from", from, "want the index of a change or of an export")
			}
			w.After = &index
		}
		c, err := p.connect()
		if err != nil {
			return err
		}
		var started, warned bool
		w.OnNode = func(addr string, stale bool) {
			switch {
			case !stale:
				p.printStderr(fmt.Sprintf("note: watching %s after index %d", addr, *w.After))
			case !warned:
				p.printStderr(fmt.Sprintf("warning: %s knows of no leader; looking for a node that does", addr))
			}
			started, warned = true, stale
		}

		err = c.Follow(cmd.Context(), w)
		if interrupted := cmd.Context().Err() != nil; interrupted {
			err = nil
		}
		if started && exitCode(err, false) != exitInvalid {
			p.printStderr(fmt.Sprintf("note: to go on from here, use --from %d", *w.After))
		}
		return err
	}
	return cmd
}

func (p *program) printChange(e *ipfv1.Event) error {
	if !p.json {
		scope := "-"
		if e.GetScope() != nil {
			scope = formatScope(e.GetScope())
		}
		p.printLine("%d  %s  %s  %s  %s  %s", e.GetIndex(), formatTime(e.GetTime()), cmp.Or(e.GetAuthor(), "-"), e.GetAction(), scope, cmp.Or(e.GetDetail(), "-"))
		return p.flush()
	}
	text, err := formatJSON(e, "")
	if err != nil {
		return err
	}
	return p.printJSONLine(text)
}
