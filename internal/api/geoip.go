package api

import (
	"context"
	"fmt"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// LoadGeoIP replaces the country table with a stream's.
func (s *Service) LoadGeoIP(stream ipfv1.ManagementService_LoadGeoIPServer) error {
	table := new(ipfv1.Countries)
	first, key, err := receive(s, stream, func(_, next *ipfv1.LoadGeoIPRequest) (int, error) {
		before := len(table.Prefixes) + len(table.Codes)
		for _, group := range next.GetCountries() {
			country, err := policy.ParseCountry(group.GetCountry())
			if err != nil {
				return 0, err
			}
			for _, text := range group.GetPrefixes() {
				p, _, err := netaddr.ParsePrefix(text)
				if err != nil {
					return 0, err
				}
				table.Prefixes, table.Codes = wire.CountryCodec.Append(table.Prefixes, table.Codes, p, country)
			}
		}
		return len(table.Prefixes) + len(table.Codes) - before, nil
	})
	if err != nil {
		return err
	}
	info := first.GetInfo()
	table.Info = &ipfv1.GeoIP{Origin: fmt.Sprintf("%.255s", info.GetOrigin()), DatabaseType: fmt.Sprintf("%.255s", info.GetDatabaseType())}
	if info.GetBuiltAt().IsValid() {
		table.Info.BuiltAt = info.GetBuiltAt()
	}
	cmd := &ipfv1.Command{Change: &ipfv1.Command_LoadCountries{LoadCountries: table}}
	if _, err := s.commit(stream.Context(), uploadTimeout, cmd, key); err != nil {
		return err
	}
	return stream.SendAndClose(&ipfv1.LoadGeoIPResponse{Info: s.state().GeoIP})
}

// GetGeoIP describes the country table and where it comes from.
func (s *Service) GetGeoIP(ctx context.Context, _ *ipfv1.GetGeoIPRequest) (*ipfv1.GetGeoIPResponse, error) {
	state, stale := s.read(ctx)
	return &ipfv1.GetGeoIPResponse{Info: state.GeoIP, Feed: describeFeed(state.Feed(fsm.CountryFeed)), Stale: stale}, nil
}

// describeRule converts a rule, or nil, and adds its country.
func describeRule(state *fsm.State, r *policy.Rule) *ipfv1.Rule {
	out := wire.Rule(r)
	if r != nil {
		out.Country = state.Country(r.Prefix.Addr()).String()
	}
	return out
}
