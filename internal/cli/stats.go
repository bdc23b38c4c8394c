package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/observe/stats"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// maxTimeRows is the most rows in the table of traffic over time.
const maxTimeRows = 12

func (p *program) statsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "stats",
		Short: "Show the cluster's traffic, who sends most, and who is refused most",
		Long: `Show the requests of all nodes over time, by country and by application; the
busiest clients, networks (/24 or /48) and autonomous systems, allowed or not; and the
clients, autonomous systems and rules behind most refusals.

Denied is 403 and limited is 429. Rejected is any other refusal, such as for a
wrong password or a malformed request.`,
		Example: "  ipfctl stats\n  ipfctl stats --window 24h --top 25 -o json",
	}
	req := &ipfv1.GetStatsRequest{}
	var top string
	singleFlag(cmd, &req.Window, "window", "look back this `DURATION`, from 1m to 24h (default 1h)")
	singleFlag(cmd, &top, "top", fmt.Sprintf("show `N` rows of each ranking, up to %d (default %d)", stats.MaxTop, stats.DefaultTop))

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if req.Top, err = parseBetween("--top", top, 1, stats.MaxTop); err != nil {
			return err
		}
		if _, err := stats.ParseQuery(req, time.Now()); err != nil {
			return fmt.Errorf("--window: %w", err)
		}
		resp, err := call(cmd.Context(), p, api.GetStats, req)
		if err != nil {
			return err
		}
		err = p.print(resp, func() { p.showStats(resp, int(cmp.Or(req.Top, stats.DefaultTop))) })
		p.warnUnanswered(resp.GetUnanswered(), "requests")
		return err
	}
	return cmd
}

func (p *program) showStats(resp *ipfv1.GetStatsResponse, top int) {
	if len(resp.GetApps()) == 0 {
		p.printLine("No requests in this window.")
		return
	}
	t := p.trafficTable("FROM")
	for steps := range slices.Chunk(resp.GetSeries(), 1+(len(resp.GetSeries())-1)/maxTimeRows) {
		sum := &ipfv1.Traffic{}
		for _, step := range steps {
			sum.Allowed += step.GetTraffic().GetAllowed()
			sum.Denied += step.GetTraffic().GetDenied()
			sum.Limited += step.GetTraffic().GetLimited()
			sum.Rejected += step.GetTraffic().GetRejected()
		}
		t.traffic(formatTime(steps[0].GetTime()), sum)
	}
	t.traffic("Total", resp.GetTotal())
	t.flush()

	p.showTrafficOf("COUNTRY", resp.GetCountries(), top)
	p.showTrafficOf("APP", resp.GetApps(), top)
	p.showBusiest("BUSIEST CLIENT", resp.GetBusiestClients(), resp.GetTotal())
	p.showBusiest("BUSIEST NETWORK", resp.GetBusiestNetworks(), resp.GetTotal())
	p.showBusiest("BUSIEST ASN", resp.GetBusiestAsns(), resp.GetTotal())
	if len(resp.GetClients()) > 0 {
		p.printLine("")
		columns := []string{"CLIENT", "COUNTRY", "REFUSED"}
		if len(resp.GetAsns()) > 0 {
			columns = append(columns, "ASN")
		}
		t = p.table(columns...)
		for _, c := range resp.GetClients() {
			t.row([]string{c.GetClient(), c.GetCountry(), formatNumber(c.GetRefused()), formatASN(c.GetAsn(), c.GetAsName())}[:len(columns)]...)
		}
		t.flush()
	}
	if len(resp.GetAsns()) > 0 {
		p.printLine("")
		t = p.table("ASN", "REFUSED")
		for _, top := range resp.GetAsns() {
			t.row(formatASN(top.GetAsn(), top.GetAsName()), formatNumber(top.GetRefused()))
		}
		t.flush()
	}
	if len(resp.GetRules()) > 0 {
		p.printLine("")
		t = p.table("RULE", "PREFIX", "SCOPE", "REFUSED", "REASON")
		for _, r := range resp.GetRules() {
			prefix, scope := "(gone)", ""
			if rule := r.GetRule(); rule != nil {
				prefix, scope = rule.GetPrefix(), formatScope(rule.GetScope())
			}
			t.row(formatNumber(r.GetId()), prefix, scope, formatNumber(r.GetRefused()), r.GetRule().GetReason())
		}
		t.flush()
	}
}

// showBusiest shows a ranking of senders, with the share that each has of all requests.
func (p *program) showBusiest(column string, senders []*ipfv1.TopSender, total *ipfv1.Traffic) {
	if len(senders) == 0 {
		return
	}
	all := total.GetAllowed() + total.GetDenied() + total.GetLimited() + total.GetRejected()
	columns := []string{column, "REQUESTS", "SHARE", "REFUSED"}
	if slices.ContainsFunc(senders, func(s *ipfv1.TopSender) bool { return origin(s) != "" }) {
		columns = append(columns, "FROM")
	}
	p.printLine("")
	t := p.table(columns...)
	for _, s := range senders {
		share := fmt.Sprintf("%.1f%%", 100*float64(s.GetRequests())/float64(all))
		t.row([]string{s.GetTarget(), formatNumber(s.GetRequests()), share, formatNumber(s.GetRefused()), origin(s)}[:len(columns)]...)
	}
	t.flush()
}

// origin returns what the country and ASN tables add to a sender's name.
func origin(s *ipfv1.TopSender) string {
	if s.GetTarget() == formatASN(s.GetAsn(), "") {
		return s.GetAsName()
	}
	return strings.TrimSpace(s.GetCountry() + " " + formatASN(s.GetAsn(), s.GetAsName()))
}

// showTrafficOf shows a ranking, unless nothing in it has a name.
func (p *program) showTrafficOf(column string, ranking []*ipfv1.TrafficOf, top int) {
	if len(ranking) == 1 && ranking[0].GetName() == "" {
		return
	}
	p.printLine("")
	t := p.trafficTable(column)
	for _, of := range ranking[:min(top, len(ranking))] {
		t.traffic(of.GetName(), of.GetTraffic())
	}
	t.flush()
}

func (p *program) trafficTable(first string) table {
	return p.table(first, "ALLOWED", "DENIED", "LIMITED", "REJECTED")
}

func (t table) traffic(name string, n *ipfv1.Traffic) {
	t.row(name, formatNumber(n.GetAllowed()), formatNumber(n.GetDenied()), formatNumber(n.GetLimited()), formatNumber(n.GetRejected()))
}
