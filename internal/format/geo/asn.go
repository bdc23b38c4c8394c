package geo

import (
	"cmp"
	"context"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// ReadASNs reads an ASN database from the same publishers as [ReadCountries].
func ReadASNs(ctx context.Context, r io.Reader) (*Database[policy.ASN], error) {
	names := asNames{}
	db, err := read(ctx, r, labelKind[policy.ASN]{"autonomous systems", names.ofRecord, func(l layout) bool { return l.asn >= 0 }, names.ofRow})
	if err == nil {
		db.Names = names
	}
	return db, err
}

// asNames collects the first name that a database gives each autonomous system.
type asNames map[policy.ASN]string

func (names asNames) ofRecord(record maxminddb.Result) (policy.ASN, error) {
	var r struct {
		Number       uint32 `maxminddb:"autonomous_system_number"` // MaxMind, DB-IP
		Organization string `maxminddb:"autonomous_system_organization"`
		ASN          string `maxminddb:"asn"` // IPinfo
		ASName       string `maxminddb:"as_name"`
		Name         string `maxminddb:"name"`
	}
	if err := record.Decode(&r); err != nil {
		return 0, err
	}
	return names.ofRow(row{asn: cmp.Or(r.ASN, strconv.FormatUint(uint64(r.Number), 10)), org: cmp.Or(r.Organization, r.ASName, r.Name)})
}

func (names asNames) ofRow(r row) (policy.ASN, error) {
	if r.asn == "" || r.asn == "-" {
		return 0, nil
	}
	number, err := strconv.ParseUint(strings.TrimPrefix(strings.ToUpper(r.asn), "AS"), 10, 32)
	if err != nil {
		return 0, errors.New("its autonomous system is not a number")
	}
	n := policy.ASN(number)
	if n != 0 && r.org != "" && names[n] == "" {
		if len(names) == policy.MaxASNames {
			return 0, errs.Limit.Errorf("it names more than %d autonomous systems", policy.MaxASNames)
		}
		names[n] = strings.Clone(policy.TrimASName(r.org))
	}
	return n, nil
}
