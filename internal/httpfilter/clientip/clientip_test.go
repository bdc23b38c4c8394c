package clientip_test

import (
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
)

// maxChain is how many entries of a list Find reads.
const maxChain = 64

func TestResolver_Find(t *testing.T) {
	const (
		proxy              = "10.0.0.1"
		xff                = "X-Forwarded-For: "
		cf                 = "header:cf-connecting-IP"
		cloudFront, viewer = "header:CloudFront-Viewer-Address", "CloudFront-Viewer-Address: "
		rfc, fwd           = "forwarded", "Forwarded: "
	)
	tests := []struct {
		name, mode, peer string
		lines            []string
		want             string // an address, or a part of the error
	}{
		{"untrusted peer", "", "192.0.2.1", []string{xff + "junk", "X-Real-IP: 192.0.2.9"}, "192.0.2.1"},
		{"no header", "", proxy, nil, proxy},
		{"mapped peer", "", "::ffff:10.0.0.1", []string{xff + "192.0.2.1"}, "192.0.2.1"},
		{"peer with zone", "", "fe80::1%eth0", []string{xff + "192.0.2.1"}, "192.0.2.1"},
		{"mapped trusted prefix", "", "172.16.0.1", []string{xff + "192.0.2.1"}, "192.0.2.1"},
		{"forged left", "rightmost", proxy, []string{xff + "192.0.2.9, 192.0.2.1"}, "192.0.2.1"},
		{"past proxies", "", proxy, []string{xff + "192.0.2.9,192.0.2.1 ,\t10.1.1.1, ::ffff:10.2.2.2"}, "192.0.2.1"},
		{"lines", "", proxy, []string{xff + "192.0.2.9", xff + "192.0.2.1", xff + "10.1.1.1"}, "192.0.2.1"},
		{"all trusted", "", proxy, []string{xff + "10.3.3.3, 10.2.2.2", xff + "10.1.1.1"}, "10.3.3.3"},
		{"port", "", proxy, []string{xff + "192.0.2.1:4711"}, "192.0.2.1"},
		{"brackets", "", proxy, []string{xff + "[2001:db8::1]"}, "2001:db8::1"},
		{"brackets and port", "", proxy, []string{xff + "[2001:DB8::1]:80"}, "2001:db8::1"},
		{"bare IPv6 has no port", "", proxy, []string{xff + "2001:db8::1:80"}, "2001:db8::1:80"},
		{"mapped", "", proxy, []string{xff + "[::ffff:192.0.2.1]:80"}, "192.0.2.1"},
		{"zone", "", proxy, []string{xff + "2001:db8::1%eth0"}, "2001:db8::1"},
		{"junk left of the client", "", proxy, []string{xff + "junk,, 192.0.2.1"}, "192.0.2.1"},
		{"junk", "", proxy, []string{xff + "192.0.2.1, unknown, 10.1.1.1"}, `"unknown": not an IP address`},
		{"junk hides X-Real-IP", "", proxy, []string{xff + "junk", "X-Real-IP: 192.0.2.1"}, `"junk"`},
		{"empty entry", "", proxy, []string{xff + "192.0.2.9, "}, "not an IP address"},
		{"empty last line", "", proxy, []string{xff + "192.0.2.9", xff}, "not an IP address"},
		{"bad port", "", proxy, []string{xff + "192.0.2.1:65536"}, "not an IP address"},
		{"octal", "", proxy, []string{xff + "010.0.0.1"}, "not an IP address"},
		{"at the limit", "", proxy, []string{xff + "192.0.2.1" + strings.Repeat(",10.1.1.1", maxChain-1)}, "192.0.2.1"},
		{"over the limit", "", proxy, []string{xff + "192.0.2.1" + strings.Repeat(",10.1.1.1", maxChain)}, "last 64 entries"},
		{"padding is not read", "", proxy, []string{xff + strings.Repeat("x,", 1000) + "192.0.2.1"}, "192.0.2.1"},
		{"X-Real-IP", "", proxy, []string{"X-Real-IP: 192.0.2.1"}, "192.0.2.1"},
		{"X-Real-IP after a blank chain", "", proxy, []string{xff, "X-Real-IP: 192.0.2.1"}, "192.0.2.1"},
		{"chain before X-Real-IP", "", proxy, []string{xff + "192.0.2.1", "X-Real-IP: 192.0.2.9"}, "192.0.2.1"},
		{"X-Real-IP twice", "", proxy, []string{"X-Real-IP: 192.0.2.9", "X-Real-IP: 192.0.2.1"}, "2 times"},
		{"leftmost", "leftmost", proxy, []string{xff + "192.0.2.1, 192.0.2.9", xff + "junk"}, "192.0.2.1"},
		{"leftmost junk", "leftmost", proxy, []string{xff + "junk, 192.0.2.9"}, `"junk"`},
		{"leftmost untrusted", "leftmost", "192.0.2.1", []string{xff + "192.0.2.9"}, "192.0.2.1"},
		{"header", cf, proxy, []string{"CF-Connecting-IP: 192.0.2.1", xff + "192.0.2.9"}, "192.0.2.1"},
		{"header untrusted", cf, "192.0.2.1", []string{"CF-Connecting-IP: 192.0.2.9"}, "192.0.2.1"},
		{"header missing", cf, proxy, []string{xff + "192.0.2.9", "X-Real-IP: 192.0.2.9"}, proxy},
		{"header twice", cf, proxy, []string{"CF-Connecting-IP: 192.0.2.9", "CF-Connecting-IP: 192.0.2.1"}, "2 times"},
		{"header list", cf, proxy, []string{"CF-Connecting-IP: 192.0.2.9, 192.0.2.1"}, "not an IP address"},
		{"header list in a zone", cf, proxy, []string{"CF-Connecting-IP: 2001:db8::9%a,192.0.2.1"}, "not an IP address"},
		{"CloudFront", cloudFront, proxy, []string{viewer + "192.0.2.1:46532"}, "192.0.2.1"},
		{"CloudFront, a port like a field", cloudFront, proxy, []string{viewer + "2001:db8:1:2::9:9985"}, "2001:db8:1:2::9"},
		{"CloudFront, a long port", cloudFront, proxy, []string{viewer + "2001:db8:1:2::9:46532"}, "2001:db8:1:2::9"},
		{"CloudFront, in full", cloudFront, proxy, []string{viewer + "2001:db8:1:2:0:0:0:9:443"}, "2001:db8:1:2::9"},
		{"CloudFront, ending in zeros", cloudFront, proxy, []string{viewer + "2001:db8:::443"}, "2001:db8::"},
		{"CloudFront, brackets", cloudFront, proxy, []string{viewer + "[2001:db8::9]:443"}, "2001:db8::9"},
		{"CloudFront, no port", cloudFront, proxy, []string{viewer + "2001:db8::9"}, "not an IP address"},
		{"Forwarded", rfc, proxy, []string{fwd + "for=192.0.2.1;proto=https;by=10.0.0.1", xff + "192.0.2.9"}, "192.0.2.1"},
		{"Forwarded missing", rfc, proxy, []string{xff + "192.0.2.9", "X-Real-IP: 192.0.2.9"}, proxy},
		{"Forwarded untrusted", rfc, "192.0.2.1", []string{fwd + "for=192.0.2.9"}, "192.0.2.1"},
		{"Forwarded past proxies", rfc, proxy, []string{fwd + "for=192.0.2.9", fwd + `host=a; For="[2001:db8::1]:4711", for=10.1.1.1`}, "2001:db8::1"},
		{"Forwarded, hidden port", rfc, proxy, []string{fwd + `for="192.0.2.1:_p1"`}, "192.0.2.1"},
		{"Forwarded, open quote", rfc, proxy, []string{fwd + `for=192.0.2.9;x=", for=192.0.2.1`}, "192.0.2.1"},
		{"Forwarded, quoted text", rfc, proxy, []string{fwd + `for=192.0.2.1;host="a\",for=192.0.2.9;x=\\"`}, "192.0.2.1"},
		{"Forwarded unknown", rfc, proxy, []string{fwd + "for=192.0.2.9, for=unknown"}, "not an IP address"},
		{"Forwarded with no for", rfc, proxy, []string{fwd + "for=192.0.2.9, proto=https"}, "want one for="},
		{"Forwarded with two", rfc, proxy, []string{fwd + "for=192.0.2.9;for=192.0.2.1"}, "want one for="},
		{"Forwarded with no brackets", rfc, proxy, []string{fwd + `for="2001:db8::1:80"`}, "needs brackets"},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			c := ft.Trusting(tt.mode, "10.0.0.0/8", "fe80::/10", "::ffff:172.16.0.0/108")
			got, err := c.Find(netip.MustParseAddr(tt.peer), ft.Headers(tt.lines...))
			if want, notAddr := netip.ParseAddr(tt.want); notAddr == nil {
				ft.NoError(t, err)
				ft.Equal(t, "client", got, want)
			} else if err == nil || !strings.Contains(err.Error(), tt.want) {
				t.Errorf("got %v, %v; want an error with %q", got, err, tt.want)
			}
		})
	}
}

func TestNew_BadInput(t *testing.T) {
	for _, mode := range []string{"first", "header", "header:", "header:a b", "header:x-forwarded-for", "header:Forwarded"} {
		if _, err := clientip.New(nil, mode); err == nil || !strings.Contains(err.Error(), strconv.Quote(mode)) {
			t.Errorf("mode %q: error %v does not name it", mode, err)
		}
	}
	if _, err := clientip.New([]netip.Prefix{{}}, ""); err == nil {
		t.Error("an invalid prefix was accepted")
	}
}

var entryForm = regexp.MustCompile(`(?s)^(?:\[([^\]]*)\](?::([0-9]+))?|([^\[:][^:]*):([0-9]+)|([^\[].*))$`)

// referenceEntry returns the zero address for an entry that is none.
func referenceEntry(entry string) netip.Addr {
	m := entryForm.FindStringSubmatch(strings.Trim(entry, " \t"))
	if m == nil || strings.ContainsAny(m[0], ", \t\"") {
		return netip.Addr{}
	}
	if port, _ := strconv.Atoi(m[2] + m[4]); port > 65535 {
		return netip.Addr{}
	}
	addr, _ := netip.ParseAddr(m[1] + m[3] + m[5])
	return addr.Unmap().WithZone("")
}

func referenceClient(trusted netip.Prefix, leftmost bool, peer netip.Addr, h http.Header) netip.Addr {
	chain := strings.Join(h["X-Forwarded-For"], ",")
	if strings.Trim(chain, " \t") == "" {
		chain = ""
	}
	realIP := strings.Trim(h.Get("X-Real-IP"), " \t")
	switch {
	case !trusted.Contains(peer), chain == "" && realIP == "":
		return peer
	case chain == "":
		return referenceEntry(realIP)
	}
	var addrs []netip.Addr
	for entry := range strings.SplitSeq(chain, ",") {
		addrs = append(addrs, referenceEntry(entry))
	}
	if leftmost {
		return addrs[0]
	}
	for n := 1; n <= maxChain; n++ {
		if addr := addrs[len(addrs)-n]; !trusted.Contains(addr) || n == len(addrs) {
			return addr
		}
	}
	return netip.Addr{}
}

// FuzzForwarding compares Find with the reference, and checks that the next hop
// finds the same client in the headers that we send.
func FuzzForwarding(f *testing.F) {
	for _, chain := range []string{
		"", " ", "192.0.2.1", "junk, 192.0.2.1:80\n10.1.1.1", "10.2.2.2,10.1.1.1", "192.0.2.1,", "\n",
		"[2001:db8::1%z]:443, ::ffff:10.0.0.9", "[::1", "[::1]x1", strings.Repeat("10.1.1.1,", maxChain) + "10.1.1.1",
	} {
		f.Add(chain, "192.0.2.7", true, false)
		f.Add(chain, "", true, true)
		f.Add(chain, "::1%a,b", false, false)
	}
	trusted := netip.MustParsePrefix("10.0.0.0/8")
	f.Fuzz(func(t *testing.T, chain, realIP string, fromProxy, leftmost bool) {
		if strings.Contains(chain+realIP, "\r") || strings.Contains(realIP, "\n") {
			t.Skip("no header holds a line break")
		}
		peer := netip.MustParseAddr("198.51.100.1")
		if fromProxy {
			peer = netip.MustParseAddr("10.0.0.1")
		}
		c := ft.Trusting(map[bool]string{true: "leftmost"}[leftmost], trusted.String())
		in := http.Header{"X-Forwarded-For": strings.Split(chain, "\n"), "X-Real-Ip": {realIP}}

		client, err := c.Find(peer, in)
		ft.Equal(t, "client", client, referenceClient(trusted, leftmost, peer, in))
		ft.Equal(t, "failed", err != nil, !client.IsValid())
		if err != nil || strings.Count(chain, ",")+strings.Count(chain, "\n")+2 > maxChain {
			return
		}
		out := in.Clone()
		c.SetForwarding(out, in, peer, client, "http", "shop.example")
		ft.Equal(t, "next hop's client", referenceClient(trusted, leftmost, netip.MustParseAddr("10.0.0.2"), out), client)
		if got := out["X-Real-Ip"]; !slices.Equal(got, []string{client.String()}) {
			t.Errorf("X-Real-IP = %q, want %v", got, client)
		}
	})
}
