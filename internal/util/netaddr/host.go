package netaddr

import (
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// CanonicalHost returns a Host header's value in lower case, with no port,
// brackets or final dot.
func CanonicalHost(host string) string {
	if strings.HasPrefix(host, "[") || strings.Count(host, ":") > 1 {
		literal, _, _ := strings.Cut(strings.TrimPrefix(host, "["), "]")
		if addr, err := netip.ParseAddr(literal); err == nil {
			var buf [len("ffff:") * 8]byte
			if text := Canonical(addr).AppendTo(buf[:0]); string(text) != literal {
				return string(text)
			}
			return literal
		}
	}
	name, _, _ := strings.Cut(host, ":")
	return strings.ToLower(strings.TrimRight(name, "."))
}

// ParseHost checks one of an application's hosts and returns its canonical
// form: a name, an address, "*.example.com" or "*".
func ParseHost(text string) (string, error) {
	if strings.Contains(text, "/") {
		return "", errs.BadValue("host", text, "want a name such as shop.example.com, with no scheme or path")
	}
	bare := strings.TrimSpace(text)
	if strings.Count(bare, ":") == 1 || strings.Contains(bare, "]:") {
		colon := strings.LastIndexByte(bare, ':')
		if !IsPort(bare[colon+1:]) {
			return "", errs.BadValue("host", text, "what follows the colon is not a port")
		}
		bare = bare[:colon]
	}
	if strings.ContainsAny(bare, ":[]") {
		if strings.HasPrefix(bare, "[") && strings.HasSuffix(bare, "]") {
			bare = bare[1 : len(bare)-1]
		}
		addr, problem := parseAddr(bare)
		if problem != "" {
			return "", errs.BadValue("host", text, "not an IPv6 address, nor a name with one port")
		}
		return Canonical(addr).String(), nil
	}
	host := CanonicalHost(bare)
	name := strings.TrimPrefix(host, "*.")
	switch {
	case bare == "*": // not "*.", which is more likely a name left out
	case len(host) > parse.MaxNameLen:
		return "", errs.BadValue("host", text, fmt.Sprintf("longer than %d characters", parse.MaxNameLen))
	case strings.Contains(name, "*"):
		return "", errs.BadValue("host", text, `"*" may stand only for the first label, as in *.example.com`)
	case strings.ContainsFunc(strings.TrimPrefix(bare, "*."), parse.NotNameRune):
		return "", errs.BadValue("host", text, `use letters, digits, "." and "-"; write an international name in its xn-- form`)
	case slices.Contains(strings.Split(name, "."), ""):
		return "", errs.BadValue("host", text, "has an empty label")
	}
	return host, nil
}

// ParseUpstream checks a backend's address and returns it as scheme://host,
// with the port if one was given. A port alone is one of localhost. Empty stays empty.
func ParseUpstream(text string) (string, error) {
	full := strings.TrimSpace(text)
	if full == "" {
		return "", nil
	}
	if strings.Contains(full, "@") {
		return "", errs.Invalid.Errorf("invalid upstream: it must not hold a user name or password")
	}
	if strings.HasPrefix(full, "unix/") || strings.HasPrefix(full, "unix+h2c/") || strings.HasPrefix(full, "unix:/") {
		return "", errs.BadValue("upstream", text, "Unix sockets are not supported; have the backend listen on a port")
	}
	if !strings.Contains(full, "://") {
		full = "http://" + full
	}
	if scheme, address, _ := strings.Cut(full, "://"); strings.HasPrefix(address, ":") && IsPort(strings.TrimSuffix(address[1:], "/")) {
		full = scheme + "://localhost" + address
	}
	u, err := url.Parse(full)
	switch {
	case err != nil || u.Hostname() == "" || len(u.Hostname()) > parse.MaxNameLen || strings.HasSuffix(u.Host, ":") || strings.Contains(u.Host, "%"):
		return "", errs.BadValue("upstream", text, "want HOST:PORT, http://HOST:PORT or https://HOST:PORT")
	case u.Scheme != "http" && u.Scheme != "https" && u.Scheme != "h2c":
		return "", errs.BadValue("upstream", text, "the scheme must be http or https, or h2c for HTTP/2 without TLS")
	case u.Port() != "" && !IsPort(u.Port()):
		return "", errs.BadValue("upstream", text, "the port must be from 1 to 65535")
	case (u.Path != "" && u.Path != "/") || u.RawQuery != "" || u.Fragment != "":
		return "", errs.BadValue("upstream", text, "must have no path or query, since requests keep their own")
	}
	if host, err := ParseHost(u.Host); err != nil || strings.Contains(host, "*") || strings.Trim(host, "0123456789") == "" {
		return "", errs.BadValue("upstream", text, "its host is neither a name nor an address")
	}
	return u.Scheme + "://" + strings.ToLower(u.Host), nil
}

// IsH2C reports whether an upstream, as from [ParseUpstream], speaks HTTP/2 without TLS.
func IsH2C(upstream string) bool { return strings.HasPrefix(upstream, "h2c://") }

// IsPort reports whether text is a number from 1 to 65535.
func IsPort(text string) bool {
	n, err := strconv.ParseUint(text, 10, 16)
	return err == nil && n > 0
}
