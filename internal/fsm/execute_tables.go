package fsm

import (
	"fmt"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (x *transaction) loadCountries(c *ipfv1.Countries) error {
	edit := trie.Table[policy.Country]{}.Edit()
	if err := wire.CountryCodec.Unpack(c.GetPrefixes(), c.GetCodes(), edit); err != nil {
		return err
	}
	table := edit.Table()
	x.state.GeoIP = x.describeLoad("countries_loaded", c.GetInfo(), table.Len())
	return x.SetCountries(table)
}

func (x *transaction) loadASNs(c *ipfv1.ASNs) error {
	edit := trie.Table[policy.ASN]{}.Edit()
	if err := wire.ASNCodec.Unpack(c.GetPrefixes(), c.GetNumbers(), edit); err != nil {
		return err
	}
	table := policy.ASNTable{Prefixes: edit.Table(), Names: wire.ParseASNames(c.GetNames())}
	x.state.ASNInfo = x.describeLoad("asns_loaded", c.GetInfo(), table.Prefixes.Len())
	return x.SetASNs(table)
}

// describeLoad sets the event for a new table, and returns the table's description.
func (x *transaction) describeLoad(action string, info *ipfv1.GeoIP, prefixes int) *ipfv1.GeoIP {
	x.setEvent(action, nil, fmt.Sprintf("%d prefixes from %s", prefixes, info.GetOrigin()))
	return &ipfv1.GeoIP{
		Origin: info.GetOrigin(), DatabaseType: info.GetDatabaseType(), BuiltAt: info.GetBuiltAt(),
		LoadedAt: x.cmd.GetTime(), Prefixes: uint32(prefixes),
	}
}
