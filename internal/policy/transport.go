package policy

import (
	"crypto/x509"
	"encoding/pem"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// A Transport says how the proxy speaks to one upstream. The zero value is the default.
type Transport struct {
	CA         string // PEM certificates; empty for the system's
	Verify     Verify
	ServerName string   // empty for the host in the URL
	Upgrades   []string // besides websocket, in lower case
}

// Verify is whether an upstream's certificate is checked.
type Verify string

// The values of [Verify].
const (
	VerifyOn  Verify = "on"
	VerifyOff Verify = "off"
)

// SetsTLS reports whether t has a setting that only an https upstream uses.
func (t *Transport) SetsTLS() bool { return t.CA != "" || t.Verify == VerifyOff || t.ServerName != "" }

// UpstreamSettings are those of [Settings] that make up a [Transport].
var UpstreamSettings = slices.DeleteFunc(slices.Clone(Settings), func(s Setting) bool { return !strings.HasPrefix(s.Name, "upstream-") })

// ParseUpstreamSettings checks new values of [UpstreamSettings], and returns their canonical form.
func ParseUpstreamSettings(values map[string]string) (map[string]string, error) {
	canonical := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		i := slices.IndexFunc(UpstreamSettings, func(s Setting) bool { return s.Name == name })
		if i < 0 {
			return nil, errs.BadValue("upstream setting", name, "want upstream-ca, upstream-verify, upstream-server-name or upstream-upgrades")
		}
		var err error
		if canonical[name], err = UpstreamSettings[i].Parse(values[name]); err != nil {
			return nil, errs.Invalid.Errorf("%s: %v", name, err)
		}
	}
	_, err := new(Policy).With(canonical)
	return canonical, err
}

// UpstreamValues returns those of p's [UpstreamSettings] that are not at their default.
func (p *Policy) UpstreamValues() map[string]string {
	values, defaults := map[string]string{}, DefaultPolicy(Global)
	for _, s := range UpstreamSettings {
		if value := s.Value(p); value != s.Value(&defaults) {
			values[s.Name] = value
		}
	}
	return values
}

// parseCA returns the PEM certificates in text, without what stands around them. Its
// errors never quote text, which may hold a key.
func parseCA(text string) (string, error) {
	if isNone(text) {
		return "", nil
	}
	if strings.Contains(text, "PRIVATE KEY-----") {
		return "", errs.Invalid.Errorf("it holds a private key; give only certificates")
	}
	var unindented, canonical []byte
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" {
			unindented = append(append(unindented, line...), '\n')
		}
	}
	found := 0
	for block, rest := pem.Decode(unindented); block != nil && block.Type == "CERTIFICATE"; block, rest = pem.Decode(rest) {
		canonical = append(canonical, pem.EncodeToMemory(&pem.Block{Type: block.Type, Bytes: block.Bytes})...)
		found++
	}
	switch {
	case found == 0:
		return "", errs.Invalid.Errorf("want the text of PEM certificates, each from -----BEGIN CERTIFICATE----- to its END line")
	case found != strings.Count(text, "-----BEGIN") || found != strings.Count(text, "-----END"):
		return "", errs.Invalid.Errorf("one of its PEM blocks is damaged, or is no certificate")
	case len(canonical) > MaxCABytes:
		return "", errs.Invalid.Errorf("its certificates have %d bytes, and the limit is %d", len(canonical), MaxCABytes)
	}
	return strings.TrimSpace(string(canonical)), nil
}

// checkCA is apart from parseCA, since what crypto/x509 accepts changes with Go's version.
func checkCA(p *Policy) error {
	for block, rest := pem.Decode([]byte(p.Transport.CA)); block != nil; block, rest = pem.Decode(rest) {
		if _, err := x509.ParseCertificate(block.Bytes); err != nil {
			return errs.Invalid.Errorf("a certificate cannot be read: %v", err)
		}
	}
	return nil
}

func parseServerName(text string) (string, error) {
	if isNone(text) {
		return "", nil
	}
	name, err := netaddr.ParseHost(text)
	if strings.Contains(name, "*") {
		return "", errs.BadValue("host", text, "want one name, with no wildcard")
	}
	return name, err
}

var (
	upgradeProtocol = regexp.MustCompile(`^[a-z0-9._+-]{1,64}(/[a-z0-9._+-]{1,16})?$`)
	// carriesHTTP matches the protocols in which a client goes on sending HTTP requests.
	carriesHTTP = regexp.MustCompile(`^(h[23]c?|https?|tls|ssl)v?[0-9.]*($|[/-][0-9]|/)`)
)

func parseUpgrades(text string) ([]string, error) {
	return parseList("protocols", splitList(text), maxUpgrades, func(text string) (string, error) {
		switch protocol := strings.ToLower(text); {
		case !upgradeProtocol.MatchString(protocol):
			return "", errs.BadValue("protocol", text, "want a name as in the Upgrade header, such as derp or spdy/3.1")
		case carriesHTTP.MatchString(protocol):
			return "", errs.BadValue("protocol", text, "requests would pass unjudged after that upgrade; for gRPC, write the upstream as h2c://HOST:PORT")
		default:
			return protocol, nil
		}
	})
}
