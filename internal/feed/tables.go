package feed

import (
	"context"
	"fmt"
	"maps"
	"net/url"

	"github.com/ipf-cluster/ipf/internal/format/geo"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/egress"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// diffCountries reads a database into c. A download that gives the same table
// from the same origin replicates only its status.
func (t *attempt) diffCountries(ctx context.Context, b *body, c *ipfv1.Command_Refresh) error {
	db, err := geo.ReadCountries(ctx, b)
	if err != nil {
		return err
	}
	state := t.state()
	info, changed, err := compareTable(t, db, state.Countries(), state.GeoIP, c.GetStatus())
	if changed {
		for prefixes, codes := range wire.CountryCodec.Pack(db.Table, db.Table.Len()) { // one chunk
			c.Countries = &ipfv1.Countries{Info: info, Prefixes: prefixes, Codes: codes}
		}
	}
	return err
}

// diffASNs is diffCountries for the ASN table.
func (t *attempt) diffASNs(ctx context.Context, b *body, c *ipfv1.Command_Refresh) error {
	db, err := geo.ReadASNs(ctx, b)
	if err != nil {
		return err
	}
	state := t.state()
	info, changed, err := compareTable(t, db, state.ASNs().Prefixes, state.ASNInfo, c.GetStatus())
	if changed || !maps.Equal(db.Names, state.ASNs().Names) {
		for prefixes, numbers := range wire.ASNCodec.Pack(db.Table, db.Table.Len()) {
			c.Asns = &ipfv1.ASNs{Info: info, Prefixes: prefixes, Numbers: numbers, Names: wire.ASNames(db.Names)}
		}
	}
	return err
}

// compareTable describes a downloaded database, and counts in s how it differs from the loaded one.
func compareTable[L comparable](t *attempt, db *geo.Database[L], loaded trie.Table[L], loadedInfo *ipfv1.GeoIP, s *ipfv1.FeedStatus) (_ *ipfv1.GeoIP, changed bool, _ error) {
	if err := t.checkSize(db.Table.Len(), 0); err != nil {
		return nil, false, err
	}
	u, err := url.Parse(t.stored.GetFeed().GetUrl())
	if err != nil {
		return nil, false, err
	}
	info := &ipfv1.GeoIP{Origin: fmt.Sprintf("%.255s", egress.UnescapeDate(u.Host+u.EscapedPath())), DatabaseType: db.Type, BuiltAt: wire.Timestamp(db.Built)}
	s.Prefixes, s.Added, s.Removed = uint32(db.Table.Len()), countMissing(db.Table, loaded), countMissing(loaded, db.Table)
	return info, s.Added+s.Removed > 0 || info.GetOrigin() != loadedInfo.GetOrigin(), nil
}

// countMissing counts the entries of a table that another lacks or labels differently.
func countMissing[L comparable](of, from trie.Table[L]) (n uint32) {
	for p, label := range of.All() {
		if other, ok := from.Get(p); !ok || other != label {
			n++
		}
	}
	return n
}
