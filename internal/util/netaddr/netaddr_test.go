package netaddr

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

type cases = map[string]string

func TestParsePrefix(t *testing.T) {
	testutil.CheckParser(t, func(text string) (string, error) {
		p, masked, err := ParsePrefix(text)
		return fmt.Sprint(p, masked), err
	}, cases{
		" 10.0.0.0/8\r\n": "10.0.0.0/8 false", "10.1.2.3": "10.1.2.3/32 false", "10.1.2.3/8": "10.0.0.0/8 true",
		"2001:DB8::1": "2001:db8::1/128 false", "fe80::1%eth0/64": "fe80::/64 true", "::/10": "::/10 false",
		"::ffff:1.2.3.4": "1.2.3.4/32 false", "::ffff:1.2.3.4/120": "1.2.3.0/24 true", "::ffff:0:0/96": "0.0.0.0/0 false",
	}, cases{
		"": "not an IPv4 or IPv6 address", "example": "not an IPv4 or IPv6 address", "1.2.3": "too short", "1.2.3.256": ">255",
		"010.0.0.1": "leading zero", "1.2.3.4/33": "from 0 to 32", "::/129": "from 0 to 128", "1.2.3.4/": "from 0 to 32",
		"1.2.3.4/08": "from 0 to 32", "1.2.3.4/-1": "from 0 to 32", "1.2.3.4/255.0.0.0": "from 0 to 32",
		"::ffff:1.2.3.4/24": "96 or more", "fe80::1%eth0,10.0.0.1": "zone", "1.2.3.4\x1b[2J": "unexpected character",
	})
}

func TestParseAddr(t *testing.T) {
	testutil.CheckParser(t, ParseAddr,
		cases{" ::ffff:1.2.3.4 ": "1.2.3.4", "fe80::1%en0": "fe80::1"},
		cases{"1.2.3.4/32": "not a prefix", "1.2.3.4:80": "unexpected character", "::1%a b": "zone"})
}

func TestParseHost(t *testing.T) {
	testutil.CheckParser(t, ParseHost, cases{
		" Shop.Example.COM.:443 ": "shop.example.com", "*.Example.com": "*.example.com", "*": "*", "my_host": "my_host",
		"192.0.2.1:80": "192.0.2.1", "[2001:DB8::1]:80": "2001:db8::1", "2001:db8::1": "2001:db8::1", "[::ffff:192.0.2.1]": "192.0.2.1",
	}, cases{
		"": "empty label", "a..b": "empty label", "https://a.test": "no scheme or path", "a.test:http": "not a port",
		"192.0.2.1:x": "not a port", "[::1]:x": "not a port", "[::1]x": "not an IPv6 address", "a:80:80": "one port", "1:::80": "one port",
		"*.": "first label", "a.*.test": "first label", "*a.test": "first label", "bücher.test": "xn--", "a.test,b.test": "use letters",
		strings.Repeat("a", 254): "longer than 253",
	})
}

func TestParseUpstream(t *testing.T) {
	testutil.CheckParser(t, ParseUpstream,
		cases{"": "", "backend:8080": "http://backend:8080", "HTTPS://Backend/": "https://backend", "[::1]:80": "http://[::1]:80",
			":80": "http://localhost:80", "H2C://:50051": "h2c://localhost:50051"},
		cases{
			"ftp://a": "http or https", "http://a/app": "no path or query", "a?b": "no path or query", "a:0": "from 1 to 65535",
			"a:65536": "from 1 to 65535", ":0": "want HOST:PORT", "a:": "want HOST:PORT", "*.a": "neither a name", "8080": "neither a name",
		})
	_, err := ParseUpstream("http://ann:hunter2@backend")
	if testutil.WantError(t, err, errs.Invalid, "password"); strings.Contains(fmt.Sprint(err), "hunter2") {
		t.Errorf("%q repeats the password", err)
	}
}

func FuzzParseUpstream(f *testing.F) {
	for _, text := range []string{"a:80", "HTTPS://A./", "http://[::1]:80", "http://a?#"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if upstream, _ := testutil.CheckReadsBack(t, ParseUpstream, text); upstream != "" {
			u := testutil.Must(url.Parse(upstream))
			if got := u.Scheme + "://" + u.Host; got != upstream {
				t.Errorf("%s: got %v, want %v", "URL", got, upstream)
			}
		}
	})
}
