package node

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"time"
)

const healthcheckTimeout = 3 * time.Second

// healthcheck is "ipf-node healthcheck", for images that have no curl. It asks
// the node that the same flags would start whether it is ready.
func healthcheck(ctx context.Context, f *flags, stdout, stderr io.Writer) int {
	target, err := f.readinessURL()
	if err != nil {
		return fail(stderr, exitInvalid, err)
	}
	if err := checkReady(ctx, target); err != nil {
		return fail(stderr, exitFailed, fmt.Errorf("not ready: %w", err))
	}
	fmt.Fprintln(stdout, "ready")
	return exitOK
}

// readinessURL returns where the node's own machine finds /readyz.
func (f *flags) readinessURL() (string, error) {
	admin, err := parseEndpoint("--admin-addr", f.adminAddr, f.bind, 7090)
	if err != nil {
		return "", err
	}
	if admin.addr.Port() == 0 {
		return "", errors.New("healthcheck asks /readyz, so --admin-addr must be on and have a fixed port")
	}
	host := admin.addr.Addr()
	if host.IsUnspecified() {
		host = netip.AddrFrom4([4]byte{127, 0, 0, 1}) // a listener on [::] takes IPv4 too
	}
	target := url.URL{Scheme: "http", Host: netip.AddrPortFrom(host, admin.addr.Port()).String(), Path: "/readyz"}
	if f.managementCert != "" || (!host.IsLoopback() && !f.insecureManagement) {
		target.Scheme = "https"
	}
	return target.String(), nil
}

func checkReady(ctx context.Context, target string) error {
	ctx, cancel := context.WithTimeout(ctx, healthcheckTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return err
	}
	// The certificate is not verified: it is issued for the node's public name, by an
	// authority that this machine may not know. Nothing secret is sent, and an expired
	// certificate is no reason to take a working filter out of service.
	direct := http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	resp, err := direct.RoundTrip(req)
	if err != nil {
		return fmt.Errorf("%s: %w", target, err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		var answer probeAnswer
		_ = json.NewDecoder(io.LimitReader(resp.Body, 64<<10)).Decode(&answer) // older nodes give no reason
		return fmt.Errorf("%s answers %d: %s", target, resp.StatusCode, cmp.Or(answer.Reason, http.StatusText(resp.StatusCode)))
	}
	return nil
}
