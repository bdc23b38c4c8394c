package node

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/ipf-cluster/ipf/internal/auth/managementca"
	"github.com/ipf-cluster/ipf/internal/format/certfile"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/tlsport"
)

const maxManagementNames = 100

// An ownCertificate is what a node with a cluster secret serves management with,
// unless it was given a certificate.
type ownCertificate struct {
	hosts         []string // that it is valid for
	config        *tls.Config
	plainAnywhere bool // and not only on loopback
}

// resolveManagementTLS decides what protects tokens on their way to the node. It
// needs the management listeners and c.cluster.
func (f *flags) resolveManagementTLS(c *config) (err error) {
	names := splitList(f.managementNames)
	switch {
	case (f.managementCert == "") != (f.managementKey == ""):
		return errors.New("--management-cert and --management-key go together")
	case len(names) > 0 && (f.managementCert != "" || c.cluster.Secret == ""):
		return errors.New("--management-names is for the certificate that a node makes, which needs a cluster secret and no --management-cert")
	case f.managementCert != "":
		if c.managementCert, err = certfile.Load(f.managementCert, f.managementKey); err != nil {
			return fmt.Errorf("--management-cert: %w", err)
		}
		return nil
	case c.cluster.Secret != "":
		hosts, err := c.managementHosts(names)
		if err != nil {
			return err
		}
		ca, err := managementca.New(c.cluster.Secret)
		if err != nil {
			return err
		}
		c.ownCert = &ownCertificate{hosts: hosts, config: ca.ServerConfig(hosts), plainAnywhere: f.insecureManagement}
		return nil
	}
	for _, e := range []endpoint{c.admin, c.grpc} {
		if e.addr.IsValid() && !e.addr.Addr().IsLoopback() && !f.insecureManagement {
			return fmt.Errorf("%s %s is off loopback, where tokens would cross the network in plain text; "+
				`give the node a cluster secret (see "ipf-node init"), from which it makes a certificate, `+
				"set --management-cert and --management-key, bind it to 127.0.0.1, or pass --insecure-management", e.flag, e.addr)
		}
	}
	return nil
}

// managementHosts returns the given names, and all by which the node knows itself.
func (c *config) managementHosts(given []string) (hosts []string, _ error) {
	if len(given) > maxManagementNames {
		return nil, fmt.Errorf("--management-names has more than %d names", maxManagementNames)
	}
	for _, name := range given {
		host, ok := certifiable(name)
		if !ok {
			return nil, errs.BadValue("--management-names", name, "want an IP address, or a name such as ipf.example.com or *.example.com")
		}
		hosts = append(hosts, host)
	}

	hostname, _ := os.Hostname()
	own := []string{"localhost", "127.0.0.1", "::1", hostname, c.cluster.Advertise}
	for _, e := range []endpoint{c.admin, c.grpc} {
		if e.addr.Addr().IsUnspecified() {
			addrs, _ := interfaceAddrs() // a client that needs one is told of --management-names
			for _, addr := range addrs {
				own = append(own, addr.String())
			}
		} else if e.addr.IsValid() {
			own = append(own, e.host, e.addr.Addr().String())
		}
	}
	for _, name := range own {
		if host, ok := certifiable(name); ok {
			hosts = append(hosts, host)
		}
	}
	slices.Sort(hosts)
	return slices.Compact(hosts), nil
}

// certifiable returns a name or an address as a certificate holds it, if one can.
func certifiable(name string) (string, bool) {
	host, err := netaddr.ParseHost(name)
	addr, _ := netip.ParseAddr(host)
	return host, err == nil && host != "*" && !addr.IsUnspecified()
}

// protect makes s take TLS, and plain text only where that is allowed. Without a
// certificate it leaves s as it is.
func (o *ownCertificate) protect(s *server, protocol string) *server {
	if o == nil {
		return s
	}
	config, serve := o.config.Clone(), s.serve
	config.NextProtos = []string{protocol}
	s.serve = func(l net.Listener) error { return serve(tlsport.Listen(l, config, o.allowsPlain)) }
	return s
}

func (o *ownCertificate) allowsPlain(local net.Addr) bool {
	at, _ := netip.ParseAddrPort(local.String()) // if it fails, at is not loopback
	return o.plainAnywhere || at.Addr().IsLoopback()
}
