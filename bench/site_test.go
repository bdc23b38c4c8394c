package bench

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/test/harness"
)

const (
	siteHost  = "shop.example.com" // as in the shipped nginx file
	siteRules = 200_000
	siteFeeds = 20
)

// A site is what an operator has: feeds, two lists, a country table and an ASN table that
// the global scope uses, and an application with a rate limit.
type site struct {
	denied, allowed, listed []netip.Prefix // /24s of the routing table; none is in two
	countries, asns         string         // files
}

func newSite(b *testing.B) (s site) {
	var table, networks []netip.Prefix
	for _, p := range someRoutes(b, 2*million) {
		if a := p.Addr(); a.Is4() && a.IsGlobalUnicast() && !a.IsPrivate() && !sharedSpace.Contains(a) && !reservedSpace.Contains(a) {
			if table = append(table, p); p.Bits() == 24 {
				networks = append(networks, p)
			}
		}
	}
	for i, p := range networks {
		switch {
		case i*siteRules/len(networks) != (i+1)*siteRules/len(networks):
			s.denied = append(s.denied, p)
		case i%100 == 0:
			s.listed = append(s.listed, p)
		default:
			s.allowed = append(s.allowed, p)
		}
	}

	// Every other route makes about as many ranges as iptoasn has, with as many owners.
	var asns, countries strings.Builder
	for i, p := range table {
		if i%2 == 0 {
			fmt.Fprintf(&asns, "%s\t%s\t%d\tUS\tExample %[3]d\n", p.Addr(), netipx.PrefixLastIP(p), 1+i/12)
			fmt.Fprintf(&countries, "%s,%s\n", p, [...]string{"US", "DE", "JP"}[i%3])
		}
	}
	s.asns, s.countries = writeFile(b, "ip2asn.tsv", asns.String()), writeFile(b, "countries.csv", countries.String())
	if dir := os.Getenv("IPF_TEST_DATA"); dir != "" {
		s.countries = filepath.Join(dir, "geo", "iptoasn-country.mmdb")
	}
	return s
}

// No feed may deny these.
var sharedSpace, reservedSpace = netip.MustParsePrefix("100.64.0.0/10"), netip.MustParsePrefix("240.0.0.0/4")

// start runs a node for the site on the server's core, with default settings.
func (s site) start(b *testing.B, feeds int, backend string, flags ...string) *harness.Node {
	n := startNode(b, serverCore, nil, flags...)
	addFeeds(b, n, s.denied, feeds)
	for _, command := range []string{
		"geoip load " + s.countries, "policy set --block-countries BV", // which has no addresses
		"asn load " + s.asns, "deny AS4200000000",
		"list create blocked " + strings.Join(policy.Entries{Prefixes: s.listed}.Strings(), " "), "deny @blocked",
		"list create office 192.0.2.0/24 2001:db8::/48", "trust @office",
		"app create " + siteHost + " --host " + siteHost + " --upstream " + backend, "policy set --app " + siteHost + " --rate-limit 100/s",
	} {
		n.Ctl(append(strings.Fields(command), "--timeout", "10m")...).OK()
	}
	return n
}

// addFeeds deals the prefixes out to feeds, and returns once the node has them all.
func addFeeds(b *testing.B, n *harness.Node, prefixes []netip.Prefix, feeds int) {
	lists := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var first int
		_, _ = fmt.Sscanf(r.URL.Path, "/%d", &first) // the paths are those below
		for i := first; i < len(prefixes); i += feeds {
			fmt.Fprintln(w, prefixes[i])
		}
	}))
	b.Cleanup(lists.Close)
	for i := range feeds {
		n.Ctl("feed", "add", fmt.Sprint("feed", i), fmt.Sprint(lists.URL, "/", i), "--keep-private", "--keep-wide", "--timeout", "1m").OK()
	}
	if held := newIPFStore(b, n).count(); held != len(prefixes) {
		b.Fatalf("the feeds gave %d rules, want %d", held, len(prefixes))
	}
}

// startAuthRequest runs nginx with the shipped file before a node, on the same core. Its
// connections to the backend are kept alive, as the other contenders' are.
func startAuthRequest(b *testing.B, n *harness.Node, backend string) server {
	shipped, err := os.ReadFile("deploy/nginx/ipf.conf")
	check(b, err)
	addr := harness.ReserveAddr(b)
	text := strings.NewReplacer("127.0.0.1:7081", n.Addr(harness.Check), "listen 80;", "listen "+addr+";",
		"proxy_pass http://127.0.0.1:3000;", toBackend).Replace(string(shipped))
	config := writeNginxConfig(b, backend, "set_real_ip_from 127.0.0.1; real_ip_header X-Forwarded-For;\n"+text)
	return runNginx(b, serverCore, config, "http://"+addr)
}
