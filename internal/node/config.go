package node

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/ipf-cluster/ipf/internal/acme"
	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/feed"
	"github.com/ipf-cluster/ipf/internal/format/certfile"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/httpfilter/proxy"
	"github.com/ipf-cluster/ipf/internal/observe/accesslog"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// config is the flags, checked and ready for use.
type config struct {
	log      *slog.Logger
	cluster  cluster.Config
	filter   httpfilter.Config
	limiter  ban.Config
	audit    audit.Config
	resolver feed.Resolver
	acme     acme.Config

	accessLog accesslog.Config

	proxyLists []string // in --trusted-proxies

	limiterMemory int64 // bytes

	proxy, https, check, envoy, admin, grpc endpoint
	pools                                   pools

	proxyCerts     []*certfile.Pair // none for plain text
	proxyOptions   proxy.Options
	managementCert *certfile.Pair  // the operator's, if there is one
	ownCert        *ownCertificate // otherwise, if there is a cluster secret
	drainTimeout   time.Duration

	adminToken      string // empty if none was given
	resetAdminToken bool
}

// resolve checks the flags. It opens no port and changes no file.
func (f *flags) resolve(logTo io.Writer) (c *config, err error) {
	c = &config{drainTimeout: f.drainTimeout, resetAdminToken: f.resetAdminToken}
	if c.log, err = f.logger(logTo); err != nil {
		return nil, err
	}
	steps := []func(*config) error{
		f.resolveFilter, f.resolveFrontEnds, f.resolveManagement, f.resolveCluster, f.resolveManagementTLS,
		f.resolveConnections, f.resolveAudit, f.resolveAccessLog, f.resolveDNS, f.resolveHTTPS,
	}
	for _, step := range steps {
		if err := step(c); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (f *flags) logger(out io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(f.logLevel)) != nil {
		return nil, errs.BadValue("--log-level", f.logLevel, "want debug, info, warn or error")
	}
	options := &slog.HandlerOptions{Level: level}
	switch f.logFormat {
	case "text":
		return slog.New(slog.NewTextHandler(out, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(out, options)), nil
	}
	return nil, errs.BadValue("--log-format", f.logFormat, "want text or json")
}

func (f *flags) resolveFilter(c *config) (err error) {
	c.filter = httpfilter.Config{Disabled: !f.filterEnabled, Log: c.log}
	switch {
	case f.upstreamTimeout <= 0:
		return errs.BadValue("--upstream-timeout", f.upstreamTimeout.String(), "must be more than zero")
	case f.limiterMemory < 1 || f.limiterMemory > 1<<16:
		return errs.BadValue("--limiter-memory-mb", fmt.Sprint(f.limiterMemory), "want 1 to 65536")
	case f.drainTimeout < 0:
		return errs.BadValue("--drain-timeout", f.drainTimeout.String(), "must not be negative")
	}
	if err := f.resolveUpstream(c); err != nil {
		return err
	}
	var trusted []netip.Prefix
	for _, text := range splitList(f.trustedProxies) {
		if text == "none" {
			continue
		}
		if strings.HasPrefix(text, "@") {
			name, err := policy.ParseListName(text)
			if c.proxyLists = append(c.proxyLists, name); err != nil || len(c.proxyLists) > fsm.MaxProxyLists {
				return fmt.Errorf("--trusted-proxies: %w", cmp.Or(err, fmt.Errorf("more than %d lists", fsm.MaxProxyLists)))
			}
			continue
		}
		p, _, err := netaddr.ParsePrefix(text)
		if err != nil {
			return fmt.Errorf("--trusted-proxies: %w", err)
		}
		trusted = append(trusted, p)
	}
	if c.filter.ClientIP, err = clientip.New(trusted, f.clientIP); err != nil {
		return fmt.Errorf("--client-ip: %w", err)
	}
	c.limiterMemory = int64(f.limiterMemory) * megabyte
	c.limiter = ban.Config{Counter: counter.New(counter.Config{MaxBytes: c.limiterMemory}), HoldsProxy: c.filter.ClientIP.TrustsSome, Log: c.log}
	if f.proxyProtocol && len(trusted)+len(c.proxyLists) == 0 {
		return errors.New("--proxy-protocol is taken only from --trusted-proxies, and there are none")
	}
	return nil
}

// resolveDNS checks how the host names in lists are looked up.
func (f *flags) resolveDNS(c *config) error {
	c.resolver = feed.Resolver{Server: f.resolver, Every: f.resolveEvery, Keep: f.resolveKeep, Log: lograte.Limit(c.log, time.Minute)}
	if addr, err := netip.ParseAddr(f.resolver); err == nil {
		c.resolver.Server = netip.AddrPortFrom(addr, 53).String()
	}
	switch host, port, _ := net.SplitHostPort(c.resolver.Server); {
	case f.resolver != "" && (host == "" || !netaddr.IsPort(port)):
		return errs.BadValue("--resolver", f.resolver, "want HOST:PORT, or an address for port 53")
	case f.resolveEvery < time.Second:
		return errs.BadValue("--resolve-every", f.resolveEvery.String(), "must be at least 1s")
	case f.resolveKeep < 0:
		return errs.BadValue("--resolve-keep", f.resolveKeep.String(), "must not be negative")
	}
	return nil
}

// resolveFrontEnds checks the listeners through which traffic is judged.
func (f *flags) resolveFrontEnds(c *config) (err error) {
	if c.proxy, err = parseEndpoint("--proxy-addr", f.proxyAddr, f.bind, 7080); err != nil {
		return err
	}
	if c.check, err = parseEndpoint("--check-addr", f.checkAddr, f.bind, 7081); err != nil {
		return err
	}
	if c.envoy, err = parseEndpoint("--envoy-addr", f.envoyAddr, f.bind, 7082); err != nil {
		return err
	}
	c.proxyOptions = proxy.Options{ProxyProtocol: f.proxyProtocol, UpstreamTimeout: f.upstreamTimeout}
	if len(f.proxyCerts) != len(f.proxyKeys) {
		return fmt.Errorf("--proxy-cert and --proxy-key go in pairs, but there are %d and %d", len(f.proxyCerts), len(f.proxyKeys))
	}
	for i, cert := range f.proxyCerts {
		pair, err := certfile.Load(strings.TrimSpace(cert), strings.TrimSpace(f.proxyKeys[i]))
		if err != nil {
			return fmt.Errorf("--proxy-cert: %w", err)
		}
		c.proxyCerts = append(c.proxyCerts, pair)
	}
	return nil
}

func (f *flags) resolveManagement(c *config) (err error) {
	if c.admin, err = parseEndpoint("--admin-addr", f.adminAddr, f.bind, 7090); err != nil {
		return err
	}
	if c.grpc, err = parseEndpoint("--grpc-addr", f.grpcAddr, f.bind, 7091); err != nil {
		return err
	}
	if c.adminToken, err = f.readSecret("IPF_ADMIN_TOKEN", "--admin-token-file", f.adminTokenFile); err != nil || c.adminToken == "" {
		return err
	}
	if err := auth.CheckSecret(c.adminToken); err != nil {
		return fmt.Errorf("IPF_ADMIN_TOKEN: %w", err)
	}
	return nil
}

const minElectionTimeout = 50 * time.Millisecond

func (f *flags) resolveCluster(c *config) (err error) {
	hostname, _ := os.Hostname() // the name is only a label
	cc := &c.cluster
	*cc = cluster.Config{
		Config: consensus.Config{DataDir: f.dataDir, Log: c.log, ElectionTimeout: f.electionTimeout, SnapshotEvery: f.snapshotEvery},
		Name:   cmp.Or(f.name, hostname), Seeds: splitList(f.join), Expect: f.bootstrapExpect, NonVoter: f.nonVoter,
	}
	if cc.LogStore, err = f.storeKind(); err != nil {
		return err
	}
	if cc.Secret, err = f.clusterSecret(); err != nil {
		return err
	}
	switch {
	case cc.DataDir == "":
		return errors.New("--data-dir is empty")
	case len(cc.Name) > parse.MaxNameLen:
		return errs.BadValue("--name", cc.Name, fmt.Sprintf("longer than %d bytes", parse.MaxNameLen))
	case cc.ElectionTimeout < minElectionTimeout:
		return errs.BadValue("--election-timeout", cc.ElectionTimeout.String(), "must be at least "+minElectionTimeout.String())
	case cc.SnapshotEvery == 0:
		return errs.BadValue("--snapshot-every", "0", "must be at least 1")
	case cc.Expect < 0 || cc.Expect > cluster.MaxVoters:
		return errs.BadValue("--bootstrap-expect", fmt.Sprint(cc.Expect), fmt.Sprintf("want 1 to %d voters; further nodes join without it", cluster.MaxVoters))
	case cc.NonVoter && cc.Expect > 0:
		return errors.New("--non-voter and --bootstrap-expect exclude each other: only voters found a cluster")
	case cc.Secret == "" && (len(cc.Seeds) > 0 || cc.Expect > 1 || cc.NonVoter):
		return errors.New(`a cluster needs IPF_CLUSTER_SECRET or --cluster-secret-file, the same on every node; "ipf-node init" makes one`)
	}
	for _, seed := range cc.Seeds {
		if _, _, err := splitAddress(seed); err != nil {
			return errs.BadValue("--join", seed, err.Error())
		}
	}
	if cc.Expect == 0 && len(cc.Seeds) == 0 && !cc.NonVoter {
		cc.Expect = 1
	}
	return f.resolveClusterAddrs(cc)
}

// storeKind returns the store that --log-store names, or "".
func (f *flags) storeKind() (logstore.Kind, error) {
	kind := logstore.Kind(strings.ToLower(f.logStore))
	if kind != "" && !slices.Contains(logstore.Kinds, kind) {
		return "", errs.BadValue("--log-store", f.logStore, "want bolt or wal")
	}
	return kind, nil
}

func (f *flags) resolveClusterAddrs(cc *cluster.Config) error {
	raft, err := parseEndpoint("--cluster-addr", f.clusterAddr, f.bind, 7092)
	if err != nil {
		return err
	}
	gossip, err := parseEndpoint("--gossip-addr", f.gossipAddr, f.bind, 7093)
	if err != nil || cc.Secret == "" {
		return err
	}
	if !raft.addr.IsValid() || !gossip.addr.IsValid() {
		return errors.New("--cluster-addr and --gossip-addr cannot be off on a node with a cluster secret")
	}
	cc.ListenAddr, cc.GossipAddr = raft.addr.String(), gossip.addr
	cc.Advertise, err = advertisedHost(f.advertise, raft)
	return err
}

// clusterSecret returns the cluster secret, or "".
func (f *flags) clusterSecret() (string, error) {
	secret, err := f.readSecret("IPF_CLUSTER_SECRET", "--cluster-secret-file", f.clusterSecretFile)
	if secret != "" && len(secret) < cluster.MinSecretLen {
		return "", fmt.Errorf(`the cluster secret must have %d characters or more; "ipf-node init" makes one`, cluster.MinSecretLen)
	}
	return secret, err
}

// readSecret returns a secret from its variable or its file, or "".
func (f *flags) readSecret(variable, flag, path string) (string, error) {
	value := strings.TrimSpace(f.getenv(variable))
	switch {
	case path == "":
		return value, nil
	case value != "":
		return "", fmt.Errorf("%s and %s are both set; choose one", variable, flag)
	}
	value, err := textfile.ReadSecret(path)
	if err != nil {
		return "", fmt.Errorf("%s: %w", flag, err)
	}
	return value, nil
}

// splitList splits the items of a list flag at spaces too, and drops empty ones.
func splitList(items []string) []string {
	return strings.FieldsFunc(strings.Join(items, " "), unicode.IsSpace)
}

const megabyte = 1e6

// resolveAudit checks the audit trail's flags. It needs c.cluster.
func (f *flags) resolveAudit(c *config) error {
	const least, most int = audit.MinSize / megabyte, audit.MaxSize / megabyte
	if f.auditSize < least || f.auditSize > most {
		return errs.BadValue("--audit-size-mb", fmt.Sprint(f.auditSize), fmt.Sprintf("want %d to %d", least, most))
	}
	age, err := parse.Duration(f.auditAge)
	if err != nil {
		return fmt.Errorf("--audit-age: %w", err)
	}
	c.audit = audit.Config{
		Dir: filepath.Join(c.cluster.DataDir, "audit"), Node: c.cluster.Name, MaxBytes: int64(f.auditSize) * megabyte, MaxAge: age, Log: c.log,
	}
	return nil
}
