package importer

import (
	"iter"
	"strings"

	"github.com/ipf-cluster/ipf/internal/format/geo"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// tableBatch is how many prefixes go in one message.
const tableBatch = 10_000

// Countries yields the stream that loads a country table from the file called name.
func Countries(db *geo.Database[policy.Country], name, requestID string) iter.Seq[*ipfv1.LoadGeoIPRequest] {
	first := &ipfv1.LoadGeoIPRequest{RequestId: requestID, Info: describe(db, name)}
	return tableRequests(db, first, func(m *ipfv1.LoadGeoIPRequest, country policy.Country, prefixes []string) {
		m.Countries = append(m.Countries, &ipfv1.CountryPrefixes{Country: country.String(), Prefixes: prefixes})
	})
}

// ASNs is [Countries] for an ASN table.
func ASNs(db *geo.Database[policy.ASN], name, requestID string) iter.Seq[*ipfv1.LoadASNsRequest] {
	first := &ipfv1.LoadASNsRequest{RequestId: requestID, Info: describe(db, name)}
	return tableRequests(db, first, func(m *ipfv1.LoadASNsRequest, asn policy.ASN, prefixes []string) {
		m.Systems = append(m.Systems, &ipfv1.ASPrefixes{Asn: uint32(asn), AsName: db.Names[asn], Prefixes: prefixes})
	})
}

func describe[L comparable](db *geo.Database[L], name string) *ipfv1.GeoIP {
	return &ipfv1.GeoIP{Origin: strings.ToValidUTF8(name, "?"), DatabaseType: db.Type, BuiltAt: wire.Timestamp(db.Built)}
}

// tableRequests yields first, and then a message for each batch of the table, to which add
// gives the prefixes of each label. Their order is fixed, so that a repeat is known as one.
func tableRequests[L comparable, Req any](db *geo.Database[L], first *Req, add func(*Req, L, []string)) iter.Seq[*Req] {
	return func(yield func(*Req) bool) {
		if !yield(first) {
			return
		}
		var labels []L
		batch, n := map[L][]string{}, 0
		for prefix, label := range db.Table.All() {
			if batch[label] == nil {
				labels = append(labels, label)
			}
			batch[label] = append(batch[label], prefix.String())
			if n++; n%tableBatch != 0 && n != db.Table.Len() {
				continue
			}
			m := new(Req)
			for _, label := range labels {
				add(m, label, batch[label])
			}
			if !yield(m) {
				return
			}
			labels, batch = nil, map[L][]string{}
		}
	}
}
