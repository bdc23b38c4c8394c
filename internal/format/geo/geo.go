// Package geo reduces a database in the MaxMind DB format, CSV or TSV to a table from
// prefixes to countries or autonomous systems, which is small enough to replicate.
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
	Built time.Time    // zero if the file does not say
	Names map[L]string // the owners of autonomous systems
}

// A labelKind reads one kind of label. The zero label is none.
type labelKind[L comparable] struct {
	name      string // plural
	ofRecord  func(maxminddb.Result) (L, error)
	hasColumn func(layout) bool
	ofRow     func(row) (L, error)
}

var errTooManyPrefixes = errs.Limit.Errorf("the database makes a table of more than %d prefixes", MaxPrefixes)

// ReadCountries reads a country or city database from MaxMind, DB-IP, IPinfo, IP2Location,
// iptoasn or ip-location-db. Its table is not empty.
func ReadCountries(ctx context.Context, r io.Reader) (*Database[policy.Country], error) {
	return read(ctx, r, labelKind[policy.Country]{"countries", countryOf, func(l layout) bool { return l.country >= 0 }, countryOfRow})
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

// read reduces a database, which may be gzipped or in a tar archive. A bad file gives an
// [*errs.Error].
func read[L comparable](ctx context.Context, r io.Reader, kind labelKind[L]) (*Database[L], error) {
	db := &Database[L]{Type: "text"}
	var merged merger[L]
	err := unpack(r, MaxSize, func(text io.Reader) error {
		spans, err := readSpans(ctx, text, kind)
		if err != nil {
			return err
		}
		return mergeSpans(&merged, spans)
	}, func(reader *maxminddb.Reader) error {
		db.Type = fmt.Sprintf("%.*s", maxTypeLen, strings.ToValidUTF8(reader.Metadata.DatabaseType, "?"))
		if built := reader.Metadata.BuildTime().UTC(); built.Unix() > 0 && built.Year() < 10_000 {
			db.Built = built
		}
		return mergeNetworks(ctx, &merged, reader, kind.ofRecord)
	})
	switch {
	case err != nil:
		return nil, err
	case len(merged) > MaxPrefixes:
		return nil, errTooManyPrefixes
	case len(merged) == 0:
		return nil, errs.Invalid.Errorf("the database (of type %q) holds no %s", db.Type, kind.name)
	}
	editor := db.Table.Edit()
	for _, n := range merged {
		editor.Set(n.prefix, n.label)
	}
	db.Table = editor.Table()
	return db, nil
}

func damaged(cause error) error {
	return errs.Invalid.Errorf("the database is damaged: %.200s", cause)
}

// mergeNetworks walks the networks in order of address. The reader leaves out the IPv6
// aliases of IPv4.
func mergeNetworks[L comparable](ctx context.Context, merged *merger[L], reader *maxminddb.Reader, labelOf func(maxminddb.Result) (L, error)) (err error) {
	labels := map[uintptr]L{} // by record, which many networks share
	walked := 0
	for network := range reader.Networks(maxminddb.IncludeNetworksWithoutData()) {
		switch walked++; {
		case network.Err() != nil:
			return damaged(network.Err())
		case walked > maxNetworks:
			return damaged(errors.New("its search tree does not end"))
		case len(*merged) > MaxPrefixes:
			return errTooManyPrefixes
		case walked%4096 == 0 && ctx.Err() != nil:
			return ctx.Err()
		case !network.Found():
			continue
		}
		label, seen := labels[network.Offset()]
		if !seen {
			if label, err = labelOf(network); err != nil {
				return damaged(err)
			}
			labels[network.Offset()] = label
		}
		merged.add(network.Prefix(), label)
	}
	return nil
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
	// A mapped network is a copy of an IPv4 one, which is where clients are looked up.
	if label == *new(L) || p.Addr().Is4In6() {
		return
	}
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
