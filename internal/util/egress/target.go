// Package egress guards the requests that a node makes to URLs that people give it:
// it keeps them from a cloud's metadata service, and their secrets out of all that is shown.
package egress

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Limits in bytes on a [Target].
const (
	MaxURLLen        = 4096
	MaxAuthHeaderLen = 8192
)

// A Target is where a request goes. Its auth header, password and query are secrets.
type Target struct {
	URL        string
	AuthHeader string // "Name: value", or ""
	SecretPath bool   // the path is a secret too, as in Slack's webhooks
}

// CheckURL refuses a URL that may not be requested. The error holds no secret.
func (t Target) CheckURL() error {
	if len(t.URL) > MaxURLLen {
		return errs.Invalid.Errorf("invalid URL: longer than %d bytes", MaxURLLen)
	}
	u, err := url.Parse(t.URL)
	if err != nil || u.Host == "" {
		// There is no telling which part of it is secret.
		return errs.Invalid.Errorf("invalid URL: want http://HOST/PATH or https://HOST/PATH, with special characters percent-encoded")
	}
	if err := checkURL(u); err != nil {
		return errs.BadValue("URL", t.Redacted(), err.Error())
	}
	return nil
}

// checkURL checks u as far as it can without resolving its host.
func checkURL(u *url.URL) error {
	switch {
	case u.Scheme != "http" && u.Scheme != "https":
		return errors.New("only http and https are supported")
	case u.Hostname() == "":
		return errors.New("it has no host")
	case u.Port() != "" && !netaddr.IsPort(u.Port()):
		return errors.New("the port must be a number from 1 to 65535")
	}
	if addr, err := netip.ParseAddr(u.Hostname()); err == nil {
		return CheckAddr(addr)
	}
	return nil
}

// metadataServices are where clouds hand out a machine's credentials, apart
// from the link-local address that most of them use.
var metadataServices = []netip.Prefix{
	netip.MustParsePrefix("100.100.100.200/32"), // Alibaba
	netip.MustParsePrefix("168.63.129.16/32"),   // Azure
	netip.MustParsePrefix("192.0.0.192/32"),     // Oracle
	netip.MustParsePrefix("fd00:ec2::/64"),      // AWS
	netip.MustParsePrefix("fd20:ce::254/128"),   // Google
}

// nat64 holds an IPv4 address in its last four bytes.
var nat64 = netip.MustParsePrefix("64:ff9b::/96")

// CheckAddr refuses an address that no request may connect to. Private and
// loopback ones pass: lists and receivers are often inside a network.
func CheckAddr(addr netip.Addr) error {
	addr = netaddr.Canonical(addr)
	if octets := addr.As16(); nat64.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(octets[12:]))
	}
	switch {
	case addr.IsLinkLocalUnicast() || addr.IsLinkLocalMulticast():
		return fmt.Errorf("%s is a link-local address, which ipf does not connect to", addr)
	case slices.ContainsFunc(metadataServices, func(p netip.Prefix) bool { return p.Contains(addr) }):
		return fmt.Errorf("%s is a cloud's metadata service, which ipf does not connect to", addr)
	}
	return nil
}

// reservedHeaders are those that a request sets itself, or that would break it.
var reservedHeaders = []string{
	"Accept-Encoding", "Connection", "Content-Length", "Host", "If-Modified-Since", "If-None-Match",
	"Range", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// CheckAuthHeader accepts "Name: value", or "" for none. The error holds no secret.
func CheckAuthHeader(text string) error {
	name, value := splitHeader(text)
	var cause string
	switch {
	case text == "":
		return nil
	case len(text) > MaxAuthHeaderLen:
		cause = fmt.Sprintf("longer than %d bytes", MaxAuthHeaderLen)
	case !httpguts.ValidHeaderFieldName(name) || value == "":
		cause = `want "Name: value", such as "Authorization: Bearer TOKEN"`
	case !httpguts.ValidHeaderFieldValue(value):
		cause = "the value holds a line break or another control character"
	case slices.Contains(reservedHeaders, name):
		cause = name + " cannot be set"
	default:
		return nil
	}
	return errs.Invalid.Errorf("invalid auth header: %s", cause)
}

func splitHeader(text string) (name, value string) {
	name, value, _ = strings.Cut(text, ":")
	return http.CanonicalHeaderKey(strings.TrimSpace(name)), strings.TrimSpace(value)
}
