package node

import (
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
)

const withSecret = "IPF_CLUSTER_SECRET=" + longSecret + " "

func TestOwnCertificateNames(t *testing.T) {
	got := mustConfigure(t, withSecret+"--bind 192.0.2.1 --admin-addr 192.0.2.2 --advertise node1.example --management-names LB.example.,[2001:db8::1],*.ipf").ownCert.hosts
	for _, want := range []string{"localhost", "127.0.0.1", "::1", "192.0.2.1", "192.0.2.2", "node1.example", "lb.example", "2001:db8::1", "*.ipf"} {
		if !slices.Contains(got, want) {
			t.Errorf("%s is not among %q", want, got)
		}
	}

	got = mustConfigure(t, withSecret+"--grpc-addr :7091").ownCert.hosts
	addrs, err := interfaceAddrs()
	if err != nil || slices.Contains(got, "0.0.0.0") || slices.ContainsFunc(addrs, func(a netip.Addr) bool { return !slices.Contains(got, a.String()) }) {
		t.Errorf("on every interface: got %q, want all of %v (%v)", got, addrs, err)
	}
}

func TestPlainTextStaysOnLoopback(t *testing.T) {
	secure := mustConfigure(t, withSecret+"--grpc-addr :7091").ownCert
	insecure := mustConfigure(t, withSecret+"--grpc-addr :7091 --insecure-management").ownCert
	for local, want := range map[string]bool{"127.0.0.1:1": true, "127.0.0.2:1": true, "[::1]:1": true, "192.0.2.1:1": false, "[fe80::1%eth0]:1": false} {
		addr := net.TCPAddrFromAddrPort(netip.MustParseAddrPort(local))
		if got := secure.allowsPlain(addr); got != want || !insecure.allowsPlain(addr) {
			t.Errorf("at %s plain text is allowed: %t, want %t, and always with --insecure-management", local, got, want)
		}
	}
}

func TestAGivenCertificateWins(t *testing.T) {
	files := certtest.Write(t, "node1")
	if c := mustConfigure(t, withSecret+"--management-cert "+files.Cert+" --management-key "+files.Key); c.ownCert != nil || c.managementCert == nil {
		t.Error("the node makes a certificate although it was given one")
	}
}
