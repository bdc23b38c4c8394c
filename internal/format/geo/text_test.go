package geo

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"
	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/format/geo/geotest"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// summary gives a database's entries with their names, or its error.
func summary[L comparable](db *Database[L], err error) string {
	if err != nil {
		return err.Error()
	}
	var entries []string
	for p, label := range db.Table.All() {
		entries = append(entries, strings.TrimSpace(fmt.Sprint(p, " ", label, " ", db.Names[label])))
	}
	return strings.Join(entries, "; ")
}

func TestCountriesAsText(t *testing.T) {
	const nl = "192.0.2.0/24 NL"
	for text, want := range map[string]string{
		"192.0.2.0,192.0.2.255,NL\n2001:db8::,2001:db8:ffff:ffff:ffff:ffff:ffff:ffff,FR\n":                            nl + "; 2001:db8::/32 FR",
		`"0","3221225983","-","-"` + "\n" + `"3221225984","3221226239","NL","Netherlands, Kingdom of"`:                nl,
		`"0","281470681743359","-","-"` + "\n" + `"281473902969344","281473902969599","NL","x"`:                       nl,
		"0.0.0.0,0.255.255.255,ZZ,ZZ,,\n192.0.2.0,192.0.2.255,AS,JP,Tokyo,Tokyo\n":                                    "192.0.2.0/24 JP",
		"192.0.2.0,192.0.2.255,AS,Eastern District,,Pago Pago\n":                                                      "192.0.2.0/24 AS",
		"192.0.2.0\t192.0.2.255\t64500\tNL\t\"Example\n::\t::1\t0\tNone\tNot routed\n":                                nl,
		"network,country,country_code\n192.0.2.0/24,Netherlands,NL\n":                                                 nl,
		"\ufeffsep=;\r\nStart IP;End IP;Country\r\n192.0.2.128;192.0.2.255;nl\r\n192.0.2.0;192.0.2.127; NL\r\n;;\r\n": nl,
		"192.0.2.0/24,NL\n192.0.2.0/25,DE\n198.51.100.0/24,EU\n":                                                      "192.0.2.0/25 DE; 192.0.2.128/25 NL",

		"192.0.2.0/24,NL\n192.0.2.0/24,DE\n":                    "lines 1 and 2 give different answers for 192.0.2.0",
		"192.0.2.0,192.0.2.255,NL\n203.0.113.0,203.0.1":         "line 2: it has 2 columns, and the first line has 3",
		"192.0.2.0,192.0.2.255,NL\n203.0.113.0,203.0.113.255,D": "line 2: its country is not a two-letter code",
		"192.0.2.0,192.0.2.255,NL\n203.0.113.9,203.0.113.0,DE":  "line 2: it does not start with a first and a last address, in that order",
		"192.0.2.0/24,NL\n203.0.113.0/24,UK":                    `line 2: invalid country "UK": the United Kingdom is GB`,
		"192.0.2.0/24,SA,RI\n203.0.113.0/24,US,CA\n":            "line 2: it is unclear which column has the country; add a header that calls it country_code",
	} {
		if got := summary(ReadCountries(t.Context(), strings.NewReader(text))); got != want {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}

func TestEachPublishersASNs(t *testing.T) {
	mmdb := func(record mmdbtype.Map) string {
		return string(geotest.Write(t, mmdbwriter.Options{DatabaseType: "ASN"}, map[string]mmdbtype.Map{"192.0.2.0/24": record, "198.51.100.0/24": {"x": mmdbtype.Bool(true)}}))
	}
	for _, data := range []string{
		mmdb(mmdbtype.Map{"autonomous_system_number": mmdbtype.Uint32(64500), "autonomous_system_organization": mmdbtype.String("Example, Inc.")}),
		mmdb(mmdbtype.Map{"asn": mmdbtype.String("AS64500"), "as_name": mmdbtype.String("Example, Inc.")}),
		"0.0.0.0\t192.0.1.255\t0\tNone\tNot routed\n192.0.2.0\t192.0.2.255\t64500\tNL\tExample, Inc.\n",
		`192.0.2.0,192.0.2.255,64500,"Example, Inc."`,
		"192.0.2.0\t192.0.2.255\t64500\tNL\tExample, Inc.\t\n",
		"network,autonomous_system_number,autonomous_system_organization\n192.0.2.0/24,64500,\"Example, Inc.\"\n",
		"network,country_code,asn,as_name\n192.0.2.0/24,NL,AS64500,\"Example, Inc.\"\n198.51.100.0/24,NL,,\n",
		`"3221225984","3221226239","192.0.2.0/24","64500","Example, Inc."`,
	} {
		if got := summary(ReadASNs(t.Context(), strings.NewReader(data))); got != "192.0.2.0/24 AS64500 Example, Inc." {
			t.Errorf("%.80q gives %s", data, got)
		}
	}
	if _, err := ReadASNs(t.Context(), strings.NewReader("192.0.2.0,192.0.2.255,NL\n")); !errors.Is(err, errs.Invalid) {
		t.Errorf("a table of countries gives %v", err)
	}
}

func TestTheLaterRangeWins(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var text string
		var ranges [][3]int
		for range rapid.IntRange(1, 5).Draw(t, "lines") {
			first := rapid.IntRange(0, 15).Draw(t, "first")
			r := [3]int{first, rapid.IntRange(first, 15).Draw(t, "last"), rapid.IntRange(1, 2).Draw(t, "asn")}
			text, ranges = text+fmt.Sprintf("10.0.0.%d,10.0.0.%d,%d\n", r[0], r[1], r[2]), append(ranges, r)
		}
		db, err := ReadASNs(t.Context(), strings.NewReader(text))
		if err != nil {
			return
		}
		for i := range 16 {
			want, first, last := 0, -1, 0
			for _, r := range ranges {
				if r[0] <= i && i <= r[1] && (r[0] > first || r[0] == first && r[1] < last) {
					first, last, want = r[0], r[1], r[2]
				}
			}
			if got, _ := db.Table.Lookup(netip.AddrFrom4([4]byte{10, 0, 0, byte(i)})); int(got) != want {
				t.Fatalf("address %d is in %d, want %d, by\n%s", i, got, want, text)
			}
		}
	})
}

// repeating yields one byte for ever.
type repeating byte

func (r repeating) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(r)
	}
	return len(p), nil
}

func TestRefusesALargeFileWithoutHoldingIt(t *testing.T) {
	const limit = 32 << 20
	for _, content := range []repeating{0, '1'} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := unpack(io.LimitReader(content, 2*limit), limit, nil, nil)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, errs.Limit) || used > limit/8 {
			t.Errorf("got %v after allocating %d bytes", err, used)
		}
	}
}

func TestReadsWithNoTemporaryFolder(t *testing.T) {
	db := geotest.Countries(t, map[string]string{"192.0.2.0/24": "DE"})
	t.Setenv("TMPDIR", t.TempDir()+"/missing")
	wantTable(t, db, "192.0.2.0/24 DE")
}
