// Package coverage says which hosts automatic HTTPS is for, and where each stands.
package coverage

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The states of a host.
const (
	Valid       = "valid"
	Pending     = "pending"
	Expired     = "expired"
	File        = "file"
	Unsupported = "unsupported"
)

// Hosts returns every application's hosts, each with the name of one that has it.
func Hosts(state *policy.State) map[string]string {
	hosts := map[string]string{}
	for app := range state.Apps() {
		for _, host := range app.Hosts {
			hosts[host] = cmp.Or(hosts[host], app.Name)
		}
	}
	return hosts
}

// WhyNot says why no certificate is ordered for a canonical host, or returns "".
func WhyNot(host string) string {
	const instead = "; give the nodes one for it with --proxy-cert"
	_, notAddress := netip.ParseAddr(strings.Trim(host, "[]"))
	switch {
	case strings.HasPrefix(host, "*"):
		return "a wildcard gets no automatic certificate: list its hosts by name, or give the nodes one with --proxy-cert"
	case notAddress == nil:
		return "an address gets no automatic certificate" + instead
	case strings.HasSuffix("."+host, ".localhost"):
		return "localhost gets no automatic certificate, since no CA can reach it" + instead
	}
	return ""
}

// WhyNotPublic says why only a private CA would issue for a canonical host, or returns "".
func WhyNotPublic(host string) string {
	private := []string{".local", ".lan", ".internal", ".home", ".home.arpa", ".corp"}
	if !strings.Contains(host, ".") || slices.ContainsFunc(private, func(suffix string) bool { return strings.HasSuffix(host, suffix) }) {
		return "no public CA issues a certificate for such a name; give the nodes one with --proxy-cert, or a CA of your own with --acme-directory"
	}
	return ""
}

// List describes every host, in order. own, if set, returns the operator's certificate for a host, or nil.
func List(state *fsm.State, own func(host string) *x509.Certificate, now time.Time) (all []*ipfv1.Certificate) {
	hosts := Hosts(state.State)
	for _, host := range slices.Sorted(maps.Keys(hosts)) {
		var file *x509.Certificate
		if own != nil {
			file = own(host)
		}
		c := &ipfv1.Certificate{State: Unsupported, Note: WhyNot(host)}
		if file != nil {
			c = &ipfv1.Certificate{State: File, Issuer: Issuer(file), Serial: file.SerialNumber.Text(16), ExpiresAt: timestamppb.New(file.NotAfter)}
			c.Problem = nearEnd(file.NotBefore, file.NotAfter, now)
		} else if c.Note == "" {
			c = Describe(state.Certificate(host), now)
		}
		c.Host, c.App = host, hosts[host]
		all = append(all, c)
	}
	return all
}

// Describe leaves out the host and the application. stored may be nil.
func Describe(stored *ipfv1.StoredCertificate, now time.Time) *ipfv1.Certificate {
	c := &ipfv1.Certificate{
		State: Valid, Problem: stored.GetError(), Issuer: stored.GetIssuer(), Serial: stored.GetSerial(),
		ExpiresAt: stored.GetExpiresAt(), NextAt: stored.GetNextAt(), Failures: stored.GetFailures(),
	}
	if c.ExpiresAt == nil {
		c.State = Pending
		return c
	}
	if c.ExpiresAt.AsTime().Before(now) {
		c.State = Expired
	}
	if text := nearEnd(stored.GetObtainedAt().AsTime(), c.ExpiresAt.AsTime(), now); text != "" {
		c.Problem = text + "; " + cmp.Or(c.Problem, "no node has renewed it, so see that one runs with --https-addr")
	}
	return c
}

// nearEnd warns in the last quarter of a certificate's life, but for at most 30 days.
// Renewal is due before that, in the last third.
func nearEnd(start, end, now time.Time) string {
	switch left := end.Sub(now); {
	case left < 0:
		return "it has expired"
	case left < min(end.Sub(start)/4, 30*24*time.Hour):
		return fmt.Sprintf("it expires at %s UTC", end.UTC().Format(time.DateTime))
	}
	return ""
}

// Issuer names who signed a certificate.
func Issuer(c *x509.Certificate) string {
	return strings.ToValidUTF8(strings.TrimSpace(strings.Join(c.Issuer.Organization, " ")+" "+c.Issuer.CommonName), "?")
}
