// Package geo reduces a geolocation database in the MaxMind DB format to a table
// from prefixes to countries, which is small enough to replicate.
package geo

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// Limits on a database.
const (
	MaxSize     = 512 << 20 // bytes, packed or unpacked
	MaxPrefixes = 5_000_000 // after merging

	// maxNetworks ends the walk of a damaged tree whose branches meet again. A
	// sound one has a node of at least six bytes for each network.
	maxNetworks = MaxSize / 6
)

// A Database is what is kept of a file.
type Database struct {
	// Table is not empty. Its prefixes do not overlap and are as few as can be,
	// so two databases that give the same answers have equal tables.
	Table trie.Table[policy.Country]
	Type  string
	Built time.Time // zero if the file does not say
}

// Read reduces a country or city database from MaxMind, DB-IP, IPinfo or
// ip-location-db. It may be gzipped, or in a tar archive. A fault of the file is
// a [*errs.Error].
func Read(ctx context.Context, r io.Reader) (*Database, error) {
	data, err := unpack(r, MaxSize)
	if err != nil {
		return nil, err
	}
	reader, err := maxminddb.OpenBytes(data)
	if err != nil {
		return nil, damaged(err)
	}
	defer reader.Close()

	db := &Database{Type: strings.ToValidUTF8(reader.Metadata.DatabaseType, "?")}
	if runes := []rune(db.Type); len(runes) > maxTypeLen {
		db.Type = string(runes[:maxTypeLen])
	}
	if built := reader.Metadata.BuildTime().UTC(); built.Unix() > 0 && built.Year() < 10_000 {
		db.Built = built
	}
	if db.Table, err = reduce(ctx, reader); err != nil {
		return nil, err
	}
	if db.Table.Len() == 0 {
		return nil, errs.Invalid.Errorf("the database (of type %q) holds no countries: want a country or city database", db.Type)
	}
	return db, nil
}

// maxTypeLen is how many characters of a database's type are kept.
const maxTypeLen = 60

func damaged(cause error) error {
	return errs.Invalid.Errorf("the database is damaged: %.200s", cause)
}

// reduce walks the networks in order of address. The reader leaves out the IPv6
// aliases of IPv4.
func reduce(ctx context.Context, reader *maxminddb.Reader) (table trie.Table[policy.Country], err error) {
	var merged merger
	countries := map[uintptr]policy.Country{} // by record, which many networks share
	walked := 0
	for network := range reader.Networks(maxminddb.IncludeNetworksWithoutData()) {
		switch walked++; {
		case network.Err() != nil:
			return table, damaged(network.Err())
		case walked > maxNetworks:
			return table, damaged(errors.New("its search tree does not end"))
		case len(merged) > MaxPrefixes:
			return table, errs.Limit.Errorf("the database makes a table of more than %d prefixes", MaxPrefixes)
		case walked%4096 == 0 && ctx.Err() != nil:
			return table, ctx.Err()
		case !network.Found():
			continue
		}
		country, seen := countries[network.Offset()]
		if !seen {
			if country, err = countryOf(network); err != nil {
				return table, damaged(err)
			}
			countries[network.Offset()] = country
		}
		// A mapped network is a copy of an IPv4 one, which is where clients are looked up.
		if p := network.Prefix(); country != policy.NoCountry && !p.Addr().Is4In6() {
			merged.add(p, country)
		}
	}
	editor := table.Edit()
	for _, n := range merged {
		editor.Set(n.prefix, n.country)
	}
	return editor.Table(), nil
}

// countryOf reads a record in each publisher's way. A code that is no country's,
// such as EU, counts as none.
func countryOf(record maxminddb.Result) (policy.Country, error) {
	var code string
	err := record.DecodePath(&code, "country_code") // IPinfo Lite, ip-location-db
	if err == nil && code == "" {
		err = record.DecodePath(&code, "country") // older IPinfo
		if _, notText := errors.AsType[maxminddb.UnmarshalTypeError](err); notText {
			err = record.DecodePath(&code, "country", "iso_code") // MaxMind, DB-IP
		}
	}
	if country, unknown := policy.ParseCountry(code); unknown == nil {
		return country, err
	}
	return policy.NoCountry, err
}

// A merger holds disjoint networks in order of address.
type merger []network

type network struct {
	prefix  netip.Prefix
	country policy.Country
}

// add appends a network, and joins it with its other half for as long as that is
// the last one held and in the same country.
func (m *merger) add(p netip.Prefix, country policy.Country) {
	held := *m
	for len(held) > 0 {
		last := held[len(held)-1]
		whole := netip.PrefixFrom(last.prefix.Addr(), p.Bits()-1)
		if last.country != country || last.prefix.Bits() != p.Bits() || !whole.Contains(p.Addr()) {
			break
		}
		held, p = held[:len(held)-1], whole
	}
	*m = append(held, network{p, country})
}
