package acme

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"
	"go.uber.org/zap"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/acme/coverage"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	checkEvery   = time.Second
	orderTimeout = 3 * time.Minute
	// After a failure the next order waits firstPause, and three times as long after each further one.
	firstPause, maxPause = 10 * time.Second, 6 * time.Hour
	// resealGrace is how long other nodes get to seal a key again, when this one cannot open it.
	resealGrace = 15 * time.Second
)

// An orderer is the state of [Manager.Run].
type orderer struct {
	*Manager
	storage  storage
	listener netip.AddrPort
	log      *slog.Logger         // for what may repeat every second
	locked   map[string]time.Time // since when a host's key has been one that no key here opens
	issuer   *certmagic.ACMEIssuer
}

// Run orders and renews certificates until ctx ends. The node must hold a state, and serve
// HTTPS on listener.
func (m *Manager) Run(ctx context.Context, listener netip.AddrPort) {
	o := &orderer{
		Manager: m, listener: listener, log: lograte.Limit(m.cfg.Log, 10*time.Minute), locked: map[string]time.Time{},
		storage: storage{&locks{node: m.node, held: map[string]func(){}}, m.keys},
	}
	for ctx.Err() == nil {
		if err := o.check(ctx); err != nil && ctx.Err() == nil {
			o.log.Warn("certificates must wait for the cluster", "cause", err)
		}
		sleep(ctx, checkEvery)
	}
}

// check fails only if the cluster takes no writes.
func (o *orderer) check(ctx context.Context) error {
	state := o.node.State()
	hosts := coverage.Hosts(state.State)
	o.certificates.keep(hosts)
	o.challenges.keep(hosts)
	maps.DeleteFunc(o.locked, func(host string, _ time.Time) bool { return hosts[host] == "" })
	if err := o.tidy(ctx, state, hosts); err != nil {
		return err
	}
	for host := range hosts { // in another order on each node
		if !o.due(host) {
			continue
		}
		if err := o.orderLocked(ctx, host); err != nil && !errors.Is(err, errs.Exists) {
			return err
		}
	}
	return nil
}

// due reports whether to order for a host now.
func (o *orderer) due(host string) bool {
	if coverage.WhyNot(host) != "" || o.File(host) != nil {
		return false
	}
	state := o.node.State()
	stored := state.Certificate(host)
	switch {
	case stored == nil:
		return len(state.Certificates) < fsm.MaxCertificates
	case !stored.GetNextAt().AsTime().After(time.Now()):
		return true
	case stored.GetFailures() > 0:
		return false
	case stored.GetDirectory() != o.cfg.Directory && stored.GetObtainedAt().AsTime().Before(o.started):
		return true // only then, or nodes with different CAs would order in turn for ever
	case o.certificate(host) != nil:
		delete(o.locked, host)
		return false
	}
	o.locked[host] = cmp.Or(o.locked[host], time.Now())
	return time.Since(o.locked[host]) > resealGrace
}

// orderLocked orders for a host under its lock, and stores the outcome.
func (o *orderer) orderLocked(ctx context.Context, host string) error {
	lock := "order " + host
	holding, err := o.storage.tryLock(ctx, lock)
	if err != nil {
		return err
	}
	defer o.storage.Unlock(ctx, lock) //nolint:errcheck // it never fails
	// The lock has brought this node's state up to date.
	if coverage.Hosts(o.node.State().State)[host] == "" || !o.due(host) {
		return nil
	}
	stored, err := o.order(holding, host)
	switch {
	case err != nil && holding.Err() != nil:
		return context.Cause(holding) // no fault of the CA's
	case err != nil:
		failures := o.node.State().Certificate(host).GetFailures() + 1
		pause := firstPause
		for range failures - 1 {
			pause = min(3*pause, maxPause)
		}
		stored = &ipfv1.StoredCertificate{Host: host, Failures: failures, Error: describe(err), NextAt: timestamppb.New(time.Now().Add(pause))}
		o.cfg.Log.Warn("could not get a certificate", "host", host, "cause", stored.GetError(), "next_try_in", pause)
	default:
		o.cfg.Log.Info("got a certificate", "host", host, "issuer", stored.GetIssuer(), "expires", stored.GetExpiresAt().AsTime())
	}
	delete(o.locked, host)
	// The CA counts every order, so its outcome is worth waiting out an election for.
	put := &ipfv1.Command{Key: []byte(rand.Text()), Change: &ipfv1.Command_PutCertificate{PutCertificate: stored}}
	for {
		err := o.write(context.WithoutCancel(ctx), put)
		if err == nil || errors.Is(err, errs.Limit) || !sleep(ctx, checkEvery) {
			return err
		}
	}
}

func (o *orderer) write(ctx context.Context, cmd *ipfv1.Command) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	_, err := o.node.Propose(ctx, cmd)
	return err
}

// order asks the CA for a certificate with a new key.
func (o *orderer) order(ctx context.Context, host string) (*ipfv1.StoredCertificate, error) {
	ctx, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	issuer := o.currentIssuer()
	if err := issuer.PreCheck(ctx, []string{host}, false); err != nil {
		return nil, err
	}
	key, request, err := newRequest(host)
	if err != nil {
		return nil, err
	}
	issued, err := issuer.Issue(ctx, request)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(issued.Certificate, key)
	if err != nil {
		return nil, fmt.Errorf("the CA's certificate is unusable: %w", err)
	}
	now, leaf := time.Now(), pair.Leaf
	if err := leaf.VerifyHostname(host); err != nil || !leaf.NotAfter.After(now) {
		return nil, errors.New("the CA's certificate is for another host or has expired; is this node's clock right?")
	}
	return &ipfv1.StoredCertificate{
		Host: host, Chain: issued.Certificate, SealedKey: o.keys.seal(host, key), Directory: o.cfg.Directory,
		Issuer: coverage.Issuer(leaf), Serial: leaf.SerialNumber.Text(16),
		ObtainedAt: timestamppb.New(now), ExpiresAt: timestamppb.New(leaf.NotAfter), NextAt: timestamppb.New(now.Add(leaf.NotAfter.Sub(now) / 3 * 2)),
	}, nil
}

// currentIssuer returns a client for the account of the e-mail address that is set now.
func (o *orderer) currentIssuer() *certmagic.ACMEIssuer {
	global, _ := o.node.State().Policy(policy.Global)
	if email := cmp.Or(o.cfg.Email, global.Email); o.issuer == nil || o.issuer.Email != email {
		// certmagic listens for challenges itself unless the port is taken, as the node's own is.
		port := int(o.listener.Port())
		o.issuer = certmagic.NewACMEIssuer(&certmagic.Config{Storage: o.storage, Logger: zap.NewNop(), DisableARI: true}, certmagic.ACMEIssuer{
			CA: o.cfg.Directory, TrustedRoots: o.cfg.Roots, Email: email, Agreed: true, Logger: zap.NewNop(),
			ListenHost: o.listener.Addr().String(), AltHTTPPort: port, AltTLSALPNPort: port, DisableHTTPChallenge: o.cfg.NoPlainHTTP,
		})
	}
	return o.issuer
}

// newRequest returns a new key as PEM, and the request for its certificate.
func newRequest(host string) (keyPEM []byte, _ *x509.CertificateRequest, _ error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: []string{host}}, key)
	if err != nil {
		return nil, nil, err
	}
	request, err := x509.ParseCertificateRequest(der)
	if err != nil {
		return nil, nil, err
	}
	keyPEM, err = certmagic.PEMEncodePrivateKey(key)
	return keyPEM, request, err
}

// describe prefers the CA's own words to the layers around them.
func describe(err error) string {
	text := err.Error()
	if problem, ok := errors.AsType[acme.Problem](err); ok && problem.Detail != "" {
		text = "the CA says: " + problem.Detail
	}
	return strings.ToValidUTF8(fmt.Sprintf("%.500s", text), "?")
}
