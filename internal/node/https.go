package node

import (
	"errors"
	"fmt"
	"net/url"
	"path/filepath"

	"github.com/ipf-cluster/ipf/internal/acme"
	"github.com/ipf-cluster/ipf/internal/format/certfile"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// resolveHTTPS checks the flags of automatic HTTPS. It needs c.cluster and the proxy's listener.
func (f *flags) resolveHTTPS(c *config) (err error) {
	if c.https, err = parseEndpoint("--https-addr", f.httpsAddr, f.bind, 7443); err != nil || !c.https.addr.IsValid() {
		return err
	}
	c.acme = acme.Config{
		Directory: f.acmeDirectory, Files: c.proxyCerts, NoPlainHTTP: !c.proxy.addr.IsValid(),
		Secret: c.cluster.Secret, KeyFile: filepath.Join(c.cluster.DataDir, "certificates.key"), Log: c.log,
	}
	if u, err := url.Parse(f.acmeDirectory); err != nil || u.Scheme != "https" || u.Host == "" || u.User != nil {
		return errs.Invalid.Errorf("--acme-directory: want an https URL with no user name, such as %s", acme.LetsEncrypt)
	}
	for i, pair := range c.proxyCerts {
		if leaf := pair.Leaf(); len(leaf.DNSNames)+len(leaf.IPAddresses) == 0 {
			c.log.Warn("a certificate is for no host, since it has no subject alternative name", "file", f.proxyCerts[i])
		}
	}
	var emailErr, rootsErr error
	if c.acme.Email, emailErr = policy.ParseEmail(f.acmeEmail); emailErr != nil {
		emailErr = fmt.Errorf("--acme-email: %w", emailErr)
	}
	if f.acmeCAFile != "" {
		if c.acme.Roots, rootsErr = certfile.LoadRoots(f.acmeCAFile); rootsErr != nil {
			rootsErr = fmt.Errorf("--acme-ca-file: %w", rootsErr)
		}
	}
	return errors.Join(emailErr, rootsErr)
}
