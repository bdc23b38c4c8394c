package geo

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/oschwald/maxminddb-golang/v2"
	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func published(t *testing.T, name string) []byte {
	t.Helper()
	dir := os.Getenv("IPF_TEST_DATA")
	if dir == "" {
		t.Skip("IPF_TEST_DATA is not set")
	}
	data, err := os.ReadFile(filepath.Join(dir, "geo", name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func wantCountry(t *testing.T, db *Database[policy.Country], addr netip.Addr, want string) {
	t.Helper()
	if got, _ := db.Table.Lookup(addr); got.String() != want {
		t.Fatalf("%s is in %q, want %q", addr, got, want)
	}
}

// wantNetwork checks both ends of a network, which is a prefix or one address.
func wantNetwork(t *testing.T, db *Database[policy.Country], network, want string) {
	t.Helper()
	p, _, err := netaddr.ParsePrefix(network)
	if err != nil {
		t.Fatal(err)
	}
	if octets := p.Addr().As16(); p.Bits() >= 96 && [12]byte(octets[:12]) == [12]byte{} { // MaxMind's IPv4
		p = netip.PrefixFrom(netip.AddrFrom4([4]byte(octets[12:])), p.Bits()-96)
	}
	wantCountry(t, db, p.Addr(), want)
	wantCountry(t, db, netipx.PrefixLastIP(p), want)
}

func TestMaxMindAnswers(t *testing.T) {
	for _, name := range []string{"GeoLite2-Country-Test", "GeoIP2-City-Test"} {
		db := mustRead(t, published(t, name+".mmdb"))
		var answers []map[string]struct {
			Country struct {
				Code string `json:"iso_code"`
			}
		}
		if err := json.Unmarshal(published(t, name+".json"), &answers); err != nil || len(answers) < 100 {
			t.Fatalf("%d answers: %v", len(answers), err)
		}
		for _, answer := range answers {
			for network, record := range answer {
				wantNetwork(t, db, network, record.Country.Code)
			}
		}
	}
}

func TestIPinfoAnswers(t *testing.T) {
	db := mustRead(t, published(t, "ipinfo_lite_sample.mmdb"))
	for line := range bytes.Lines(published(t, "ipinfo_lite_sample.json")) {
		var answer struct {
			Network string
			Code    string `json:"country_code"`
		}
		if err := json.Unmarshal(line, &answer); err != nil {
			t.Fatal(err)
		}
		wantNetwork(t, db, answer.Network, answer.Code)
	}
}

func TestAgreesWithTheReader(t *testing.T) {
	data := published(t, "iptoasn-country.mmdb")
	db := mustRead(t, data)
	reader, err := maxminddb.OpenBytes(data)
	if err != nil {
		t.Fatal(err)
	}
	compare := func(addr netip.Addr) {
		var code string
		if err := reader.Lookup(addr).DecodePath(&code, "country_code"); err != nil {
			t.Fatal(err)
		}
		if country, err := policy.ParseCountry(code); err != nil || country == policy.NoCountry {
			code = ""
		}
		wantCountry(t, db, addr, code)
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 50_000 {
		var octets [16]byte
		for i := range octets {
			octets[i] = byte(random.Uint32())
		}
		compare(netip.AddrFrom4([4]byte(octets[:4])))
		octets[0], octets[1] = 0x24+2*(octets[0]%5), octets[1]%8 // the registries' blocks
		compare(netip.AddrFrom16(octets))
	}
	for network := range reader.Networks() {
		if p := network.Prefix(); random.IntN(20) == 0 {
			compare(p.Addr())
			compare(netipx.PrefixLastIP(p))
		}
	}
	t.Logf("%d prefixes", db.Table.Len())
}

func TestPublishedASNs(t *testing.T) {
	read := func(name string) *Database[policy.ASN] {
		db, err := ReadASNs(t.Context(), bytes.NewReader(published(t, name)))
		if err != nil {
			t.Fatal(name, err)
		}
		return db
	}
	want := func(db *Database[policy.ASN], addr netip.Addr, asn string) {
		t.Helper()
		if got, _ := db.Table.Lookup(addr); got.String() != asn {
			t.Fatalf("%s is in %q, want %q", addr, got, asn)
		}
	}

	db := read("GeoLite2-ASN-Test.mmdb")
	var answers []map[netip.Prefix]struct {
		Number policy.ASN `json:"autonomous_system_number"`
	}
	if err := json.Unmarshal(published(t, "GeoLite2-ASN-Test.json"), &answers); err != nil || len(answers) < 100 {
		t.Fatalf("%d answers: %v", len(answers), err)
	}
	for _, answer := range answers {
		for network, record := range answer {
			want(db, network.Addr(), record.Number.String())
		}
	}

	db = read("ipinfo_lite_sample.mmdb")
	for line := range bytes.Lines(published(t, "ipinfo_lite_sample.json")) {
		var answer struct{ Network, ASN string }
		if err := json.Unmarshal(line, &answer); err != nil {
			t.Fatal(err)
		}
		want(db, netip.MustParseAddr(strings.Split(answer.Network, "/")[0]), answer.ASN)
	}

	db = read("ip2asn-v6.tsv.gz")
	rows := bufio.NewScanner(testutil.Must(gzip.NewReader(bytes.NewReader(published(t, "ip2asn-v6.tsv.gz")))))
	var previous []string
	for rows.Scan() {
		cells := strings.Split(rows.Text(), "\t")
		if previous != nil && netip.MustParseAddr(previous[1]).Less(netip.MustParseAddr(cells[0])) {
			for _, end := range previous[:2] { // no later row overlaps it
				want(db, netip.MustParseAddr(end), strings.TrimPrefix("AS"+previous[2], "AS0"))
			}
		}
		previous = cells
	}
}
