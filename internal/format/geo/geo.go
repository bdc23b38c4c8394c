// Package geo reduces a geolocation database in the MaxMind DB format to a table
// from prefixes to labels, such as countries, which is small enough to replicate.
package geo

import (
	"context"
	"errors"
	"fmt"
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
	maxTypeLen  = 60        // characters kept of the database type

	// maxNetworks stops the walk of a damaged tree whose branches rejoin. A valid tree has
	// a node of at least six bytes for each network.
	maxNetworks = MaxSize / 6
)

// A Database is what is kept of a file.
type Database[L comparable] struct {
	// Table's prefixes do not overlap and are as few as can be,
	// so two databases that give the same answers have equal tables.
	Table trie.Table[L]
	Type  string
	Built time.Time // zero if the file does not say
}

// ReadCountries reads a country or city database from MaxMind, DB-IP, IPinfo or
// ip-location-db. Its table is not empty.
func ReadCountries(ctx context.Context, r io.Reader) (*Database[policy.Country], error) {
	db, err := read(ctx, r, countryOf)
	if err == nil && db.Table.Len() == 0 {
		return nil, errs.Invalid.Errorf("the database (of type %q) holds no countries: want a country or city database", db.Type)
	}
	return db, err
}

// countryOf reads a record in each publisher's way. ZZ, or a code that is not
// a country's, such as EU, gives the zero value.
func countryOf(record maxminddb.Result) (policy.Country, error) {
	var code string
	err := record.DecodePath(&code, "country_code") // IPinfo Lite, ip-location-db
	if err == nil && code == "" {
		err = record.DecodePath(&code, "country") // older IPinfo
		if _, notText := errors.AsType[maxminddb.UnmarshalTypeError](err); notText {
			err = record.DecodePath(&code, "country", "iso_code") // MaxMind, DB-IP
		}
	}
	if country, unknown := policy.ParseCountry(code); unknown == nil && country != policy.NoCountry {
		return country, err
	}
	return policy.Country{}, err
}

// read reduces a database, which may be gzipped or in a tar archive. Networks for
// which labelOf returns the zero value are left out. A bad file gives an [*errs.Error].
func read[L comparable](ctx context.Context, r io.Reader, labelOf func(maxminddb.Result) (L, error)) (*Database[L], error) {
	data, err := unpack(r, MaxSize)
	if err != nil {
		return nil, err
	}
	reader, err := maxminddb.OpenBytes(data)
	if err != nil {
		return nil, damaged(err)
	}
	defer reader.Close()

	db := &Database[L]{Type: fmt.Sprintf("%.*s", maxTypeLen, strings.ToValidUTF8(reader.Metadata.DatabaseType, "?"))}
	if built := reader.Metadata.BuildTime().UTC(); built.Unix() > 0 && built.Year() < 10_000 {
		db.Built = built
	}
	if db.Table, err = reduce(ctx, reader, labelOf); err != nil {
		return nil, err
	}
	return db, nil
}

func damaged(cause error) error {
	return errs.Invalid.Errorf("the database is damaged: %.200s", cause)
}

// reduce walks the networks in order of address. The reader leaves out the IPv6
// aliases of IPv4.
func reduce[L comparable](ctx context.Context, reader *maxminddb.Reader, labelOf func(maxminddb.Result) (L, error)) (table trie.Table[L], err error) {
	var merged merger[L]
	var none L
	labels := map[uintptr]L{} // by record, which many networks share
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
		label, seen := labels[network.Offset()]
		if !seen {
			if label, err = labelOf(network); err != nil {
				return table, damaged(err)
			}
			labels[network.Offset()] = label
		}
		// A mapped network is a copy of an IPv4 one, which is where clients are looked up.
		if p := network.Prefix(); label != none && !p.Addr().Is4In6() {
			merged.add(p, label)
		}
	}
	editor := table.Edit()
	for _, n := range merged {
		editor.Set(n.prefix, n.label)
	}
	return editor.Table(), nil
}

// A merger holds disjoint networks in order of address.
type merger[L comparable] []network[L]

type network[L comparable] struct {
	prefix netip.Prefix
	label  L
}

// add appends a network, and merges it with the last one for as long as the two are
// halves of one prefix and have the same label.
func (m *merger[L]) add(p netip.Prefix, label L) {
	stack := *m
	for len(stack) > 0 {
		last := stack[len(stack)-1]
		whole := netip.PrefixFrom(last.prefix.Addr(), p.Bits()-1)
		if last.label != label || last.prefix.Bits() != p.Bits() || !whole.Contains(p.Addr()) {
			break
		}
		stack, p = stack[:len(stack)-1], whole
	}
	*m = append(stack, network[L]{p, label})
}
