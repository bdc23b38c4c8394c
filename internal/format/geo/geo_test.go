package geo

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"

	"github.com/ipf-cluster/ipf/internal/format/geo/geotest"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

func mustRead(t *testing.T, data []byte) *Database[policy.Country] {
	t.Helper()
	db, err := ReadCountries(t.Context(), bytes.NewReader(data))
	if err != nil {
		t.Fatal(err)
	}
	return db
}

func wantTable(t *testing.T, data []byte, want ...string) {
	t.Helper()
	var got []string
	for p, country := range mustRead(t, data).Table.All() {
		got = append(got, p.String()+" "+country.String())
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestEachPublishersRecords(t *testing.T) {
	for name, record := range map[string]mmdbtype.Map{
		"MaxMind": {
			"country":            mmdbtype.Map{"iso_code": mmdbtype.String("DE")},
			"registered_country": mmdbtype.Map{"iso_code": mmdbtype.String("FR")},
		},
		"IPinfo Lite":    {"country": mmdbtype.String("Germany"), "country_code": mmdbtype.String("DE")},
		"older IPinfo":   {"country": mmdbtype.String("DE"), "country_name": mmdbtype.String("Germany")},
		"ip-location-db": {"country_code": mmdbtype.String("de")},
	} {
		t.Run(name, func(t *testing.T) {
			records := map[string]mmdbtype.Map{"192.0.2.0/24": record}
			wantTable(t, geotest.Write(t, mmdbwriter.Options{IPVersion: 4}, records), "192.0.2.0/24 DE")
			// The aliases of IPv4 add nothing.
			wantTable(t, geotest.Write(t, mmdbwriter.Options{IPVersion: 6}, records), "192.0.2.0/24 DE")
		})
	}
}

func TestMergesCitiesAndDropsWhatIsNoCountry(t *testing.T) {
	records := map[string]mmdbtype.Map{}
	for prefix, code := range map[string]string{
		"192.0.2.0/26": "DE", "192.0.2.64/26": "DE", "192.0.2.128/25": "DE",
		"198.51.100.64/26": "FR", "198.51.100.128/26": "FR", // neighbours, but not two halves
		"203.0.113.0/25": "EU", "203.0.113.128/26": "ZZ", "203.0.113.192/26": "",
		"2001:db8::/33": "JP", "2001:db8:8000::/33": "JP",
	} {
		records[prefix] = mmdbtype.Map{"country_code": mmdbtype.String(code), "city": mmdbtype.String(prefix)}
	}
	wantTable(t, geotest.Write(t, mmdbwriter.Options{}, records),
		"192.0.2.0/24 DE", "198.51.100.64/26 FR", "198.51.100.128/26 FR", "2001:db8::/32 JP")
}

func TestMergingKeepsEveryAnswer(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var m merger[policy.Country]
		want := map[netip.Addr]policy.Country{}
		for i := range byte(32) {
			if country := []policy.Country{{}, {'F', 'R'}, {'D', 'E'}}[min(random.IntN(12), 2)]; country != (policy.Country{}) {
				addr := netip.AddrFrom4([4]byte{192, 0, 2, i})
				want[addr] = country
				m.add(netip.PrefixFrom(addr, 32), country)
			}
		}
		got := map[netip.Addr]policy.Country{}
		for _, n := range m {
			for addr := n.prefix.Masked().Addr(); n.prefix.Contains(addr); addr = addr.Next() {
				got[addr] = n.label
			}
		}
		if !maps.Equal(got, want) {
			t.Fatalf("merged %v into %v", want, m)
		}
	}
}

func gzipped(data []byte) []byte {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write(data)
	w.Close()
	return b.Bytes()
}

func tarred(t *testing.T, files map[string][]byte) []byte {
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for name, data := range files {
		if err := w.WriteHeader(&tar.Header{Name: name, Size: int64(len(data))}); err != nil {
			t.Fatal(err)
		}
		_, _ = w.Write(data)
	}
	w.Close()
	return b.Bytes()
}

func TestArchives(t *testing.T) {
	db := geotest.Countries(t, map[string]string{"192.0.2.0/24": "DE"})
	archive := tarred(t, map[string][]byte{"x/LICENSE.txt": []byte("terms"), "x/._Country.mmdb": {0}, "x/Country.mmdb": db})
	for _, data := range [][]byte{gzipped(db), archive, gzipped(archive)} {
		wantTable(t, data, "192.0.2.0/24 DE")
	}
	if err := unpack(bytes.NewReader(gzipped(make([]byte, 2<<20))), 1<<20, nil, nil); !errors.Is(err, errs.Limit) {
		t.Errorf("an archive that unpacks to more than the limit: got %v", err)
	}
}

func TestRefusals(t *testing.T) {
	db := geotest.Countries(t, map[string]string{"192.0.2.0/24": "DE"})
	asn := geotest.Write(t, mmdbwriter.Options{DatabaseType: "GeoLite2-ASN"}, map[string]mmdbtype.Map{
		"192.0.2.0/24": {"autonomous_system_number": mmdbtype.Uint32(64496)},
	})
	for want, data := range map[string][]byte{
		`"GeoLite2-ASN") holds no countries`: asn,
		"it is empty":                        nil,
		"an HTML page":                       []byte("<!DOCTYPE html><title>Log in</title>"),
		"it is text":                         []byte("network,geoname_id\n192.0.2.0/24,2921044\n"),
		"ZIP":                                []byte("PK\x03\x04"),
		"it is cut off":                      db[:len(db)/2],
		"the database is damaged":            slices.Concat(make([]byte, 100), db[100:]),
		"the archive is damaged":             gzipped(db)[:100],
		"no .mmdb file":                      tarred(t, map[string][]byte{"a.csv": db}),
		"holds both":                         tarred(t, map[string][]byte{"ipv4.mmdb": db, "ipv6.mmdb": db}),
	} {
		if _, err := ReadCountries(t.Context(), bytes.NewReader(data)); !errors.Is(err, errs.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(geotest.Countries(f, map[string]string{"192.0.2.0/24": "DE", "2001:db8::/32": "JP"}))
	f.Add([]byte("192.0.2.0,192.0.2.255,DE\n192.0.2.7,192.0.2.9,FR\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		db, err := ReadCountries(t.Context(), bytes.NewReader(data))
		if _, refused := errors.AsType[*errs.Error](err); !refused && (err != nil || db.Table.Len() == 0) {
			t.Errorf("got %v and %v, want a table or a refusal", db, err)
		}
	})
}
