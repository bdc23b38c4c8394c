package api

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// GetStats sums the requests of all nodes.
func (s *Service) GetStats(ctx context.Context, req *ipfv1.GetStatsRequest) (*ipfv1.GetStatsResponse, error) {
	now := time.Now()
	q, err := stats.ParseQuery(req, now)
	if err != nil {
		return nil, err
	}
	ctx, cancel := withMargin(ctx, gatherTimeout)
	defer cancel()
	reports, unanswered := gather(s.Node,
		func() (*ipfv1.GetStatsResponse, error) { return s.Stats.Report(q), nil },
		func(peer ipfv1.NodeServiceClient) (*ipfv1.GetStatsResponse, error) {
			resp, err := peer.GetTraffic(ctx, &ipfv1.GetTrafficRequest{Query: req, End: timestamppb.New(now)})
			return resp.GetStats(), err
		})

	sum, state := q.Sum(reports...), s.state()
	sum.Unanswered = unanswered
	if proxies := sum.GetUntrustedProxies(); len(proxies) > 0 {
		shown := strings.Join(proxies[:min(len(proxies), 5)], ", ")
		if len(proxies) > 5 {
			shown += " and more"
		}
		sum.Notes = []string{"many clients are named in forwarding headers from " + shown + ", and all are judged and banned as that address. " +
			"If it is your own proxy or CDN, add it to --trusted-proxies on every node, and see that --client-ip reads its header. " +
			"If not, leave it out: anyone can send such headers."}
	}
	for _, sender := range slices.Concat(sum.GetBusiestClients(), sum.GetBusiestNetworks()) {
		if p, _, err := netaddr.ParsePrefix(sender.GetTarget()); err == nil {
			sender.Country, sender.Banned = state.Country(p.Addr()).String(), banned(state.State, p, now)
			sender.Asn, sender.AsName = describeASN(state, state.ASN(p.Addr()))
		}
	}
	for _, sender := range sum.GetBusiestAsns() {
		if asn, err := policy.ParseASN(sender.GetTarget()); err == nil {
			sender.Asn, sender.AsName = describeASN(state, asn)
		}
	}
	for _, c := range sum.GetClients() {
		if addr, err := netip.ParseAddr(c.GetClient()); err == nil {
			c.Country, c.Banned = state.Country(addr).String(), banned(state.State, netaddr.HostPrefix(addr), now)
			c.Asn, c.AsName = describeASN(state, state.ASN(addr))
		}
	}
	for _, top := range sum.GetAsns() {
		_, top.AsName = describeASN(state, policy.ASN(top.GetAsn()))
	}
	for _, top := range sum.GetRules() {
		if rule := state.Rule(top.GetId()); rule != nil {
			top.Rule = describeRule(state, rule)
		}
	}
	return sum, nil
}

func (n nodeService) GetTraffic(_ context.Context, req *ipfv1.GetTrafficRequest) (*ipfv1.GetTrafficResponse, error) {
	q, err := stats.ParseQuery(req.GetQuery(), req.GetEnd().AsTime())
	if err != nil {
		return nil, Status(err).Err()
	}
	return &ipfv1.GetTrafficResponse{Stats: n.service.Stats.Report(q)}, nil
}
