package api

import (
	"context"
	"fmt"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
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
	table.Info = parseTableInfo(first.GetInfo())
	cmd := &ipfv1.Command{Change: &ipfv1.Command_LoadCountries{LoadCountries: table}}
	if _, err := s.commit(stream.Context(), uploadTimeout, cmd, key); err != nil {
		return err
	}
	return stream.SendAndClose(&ipfv1.LoadGeoIPResponse{Info: s.state().GeoIP})
}

// GetGeoIP describes the country table and where it comes from.
func (s *Service) GetGeoIP(ctx context.Context, _ *ipfv1.GetGeoIPRequest) (*ipfv1.GetGeoIPResponse, error) {
	state, stale := s.read(ctx)
	return &ipfv1.GetGeoIPResponse{Info: state.GeoIP, Feed: describeFeed(state, fsm.CountryFeed), Stale: stale}, nil
}

// LoadASNs replaces the ASN table with a stream's.
func (s *Service) LoadASNs(stream ipfv1.ManagementService_LoadASNsServer) error {
	table := &ipfv1.ASNs{Names: map[uint32]string{}}
	first, key, err := receive(s, stream, func(_, next *ipfv1.LoadASNsRequest) (size int, _ error) {
		for _, system := range next.GetSystems() {
			if name := policy.TrimASName(system.GetAsName()); name != "" {
				table.Names[system.GetAsn()], size = name, size+len(name)+8
			}
			for _, text := range system.GetPrefixes() {
				p, _, err := netaddr.ParsePrefix(text)
				if err != nil {
					return 0, err
				}
				size -= len(table.Prefixes) + len(table.Numbers)
				table.Prefixes, table.Numbers = wire.ASNCodec.Append(table.Prefixes, table.Numbers, p, policy.ASN(system.GetAsn()))
				size += len(table.Prefixes) + len(table.Numbers)
			}
		}
		if len(table.Names) > policy.MaxASNames {
			return 0, errs.Limit.Errorf("the table names more than %d autonomous systems", policy.MaxASNames)
		}
		return size, nil
	})
	if err != nil {
		return err
	}
	table.Info = parseTableInfo(first.GetInfo())
	cmd := &ipfv1.Command{Change: &ipfv1.Command_LoadAsns{LoadAsns: table}}
	var notes noteList
	notes.onFormat(s.state(), cmd)
	if _, err := s.commit(stream.Context(), uploadTimeout, cmd, key); err != nil {
		return err
	}
	notes.onASNTable(s.state().State)
	return stream.SendAndClose(&ipfv1.LoadASNsResponse{Info: s.state().ASNInfo, Notes: notes.list()})
}

// GetASNs describes the ASN table and where it comes from.
func (s *Service) GetASNs(ctx context.Context, _ *ipfv1.GetASNsRequest) (*ipfv1.GetASNsResponse, error) {
	state, stale := s.read(ctx)
	resp := &ipfv1.GetASNsResponse{Info: state.ASNInfo, Stale: stale}
	if f := describeFeed(state, fsm.ASNFeed); f.GetAsns() {
		resp.Feed = f
	}
	return resp, nil
}

func parseTableInfo(in *ipfv1.GeoIP) *ipfv1.GeoIP {
	info := &ipfv1.GeoIP{Origin: fmt.Sprintf("%.255s", in.GetOrigin()), DatabaseType: fmt.Sprintf("%.255s", in.GetDatabaseType())}
	if in.GetBuiltAt().IsValid() {
		info.BuiltAt = in.GetBuiltAt()
	}
	return info
}

func describeASN(state *fsm.State, n policy.ASN) (number uint32, owner string) {
	return uint32(n), state.ASNs().Names[n]
}

// describeRule converts a rule, or nil, and adds its country or its owner.
func describeRule(state *fsm.State, r *policy.Rule) *ipfv1.Rule {
	out := wire.Rule(r)
	if r != nil {
		out.Country, out.AsName = state.RuleCountry(r).String(), state.ASNs().Names[r.Set.ASN]
	}
	return out
}
