package node

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/ipf-cluster/ipf/internal/acme"
	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// flags holds the command line as it was typed.
type flags struct {
	envFile string

	dataDir, logStore, name, bind                string
	proxyAddr, checkAddr, envoyAddr              string
	adminAddr, grpcAddr, clusterAddr, gossipAddr string

	proxyCerts, proxyKeys []string
	proxyProtocol         bool

	httpsAddr, acmeDirectory, acmeCAFile, acmeEmail string

	maxConnections, maxClientConnections int

	upstreamSettings              map[string]*string // by the names in policy.UpstreamSettings
	upstream, clientIP            string
	trustedProxies                []string
	limiterMemory                 int
	filterEnabled                 bool
	upstreamTimeout, drainTimeout time.Duration

	join                         []string
	advertise, clusterSecretFile string
	bootstrapExpect              int
	nonVoter                     bool
	electionTimeout              time.Duration
	snapshotEvery                uint64

	adminTokenFile, managementCert, managementKey string
	managementNames                               []string
	resetAdminToken, insecureManagement           bool

	resolver                  string
	resolveEvery, resolveKeep time.Duration

	auditSize int
	auditAge  string

	accessLog, accessLogFormat string

	logLevel, logFormat string
	version             bool

	getenv func(string) string // set by parse
}

func (f *flags) define() *pflag.FlagSet {
	s := pflag.NewFlagSet("ipf-node", pflag.ContinueOnError)
	s.SortFlags = false
	s.SetOutput(io.Discard)

	s.StringVar(&f.envFile, "env-file", "", "`FILE` of IPF_ variables, as init writes it; flags and the environment win")
	s.StringVar(&f.dataDir, "data-dir", "./ipf-data", "`FOLDER` for the log and snapshots")
	s.StringVar(&f.logStore, "log-store", "", "`STORE` for the log of a new data folder: bolt (the default) or wal, which is faster")
	s.StringVar(&f.name, "name", "", "`NAME` shown in the cluster's status (default: the host name)")
	s.StringVar(&f.bind, "bind", "127.0.0.1", "`HOST` of every listener that names none")
	s.StringVar(&f.proxyAddr, "proxy-addr", "7080", "`ADDRESS` of the filtering reverse proxy, or off")
	s.StringVar(&f.httpsAddr, "https-addr", "off", "`ADDRESS` at which the proxy also serves HTTPS, with certificates that it orders, such as 7443")
	s.StringVar(&f.checkAddr, "check-addr", "7081", "`ADDRESS` of the check endpoints for nginx, Caddy and Traefik, or off")
	s.StringVar(&f.envoyAddr, "envoy-addr", "off", "`ADDRESS` of the ext_authz service for Envoy, such as 7082")
	s.StringVar(&f.adminAddr, "admin-addr", "7090", "`ADDRESS` for the console, REST, metrics and probes, or off")
	s.StringVar(&f.grpcAddr, "grpc-addr", "7091", "`ADDRESS` of the management API, or off")
	s.StringVar(&f.clusterAddr, "cluster-addr", "7092", "`ADDRESS` for Raft and calls between nodes")
	s.StringVar(&f.gossipAddr, "gossip-addr", "7093", "`ADDRESS` for finding other nodes, TCP and UDP")

	s.StringSliceVar(&f.proxyCerts, "proxy-cert", nil, "PEM certificate `FILE` for --https-addr, or without that to make --proxy-addr serve TLS; repeat it for more names")
	s.StringSliceVar(&f.proxyKeys, "proxy-key", nil, "PEM key `FILE` for each --proxy-cert, in the same order")
	s.StringVar(&f.acmeDirectory, "acme-directory", acme.LetsEncrypt, "`URL` of the CA that --https-addr orders from; to use it is to accept its terms")
	s.StringVar(&f.acmeCAFile, "acme-ca-file", "", "PEM `FILE` of the authorities to trust for that URL (default: the system's)")
	s.StringVar(&f.acmeEmail, "acme-email", "", "`ADDRESS` of the account at the CA (default: the global setting email)")
	s.BoolVar(&f.proxyProtocol, "proxy-protocol", false, "take PROXY protocol v1 and v2 from trusted proxies on --proxy-addr and --https-addr")
	s.StringVar(&f.upstream, "upstream", "", "`URL` for requests whose application has no upstream")
	f.upstreamSettings = map[string]*string{
		"upstream-ca":          s.String("upstream-ca", "", "PEM `FILE` of the certificates to trust for an https --upstream (default: the system's)"),
		"upstream-verify":      s.String("upstream-verify", "on", "`MODE` for the certificate of an https --upstream: on checks it, and off accepts any"),
		"upstream-server-name": s.String("upstream-server-name", "", "`NAME` in the certificate of an https --upstream (default: the host in its URL)"),
		"upstream-upgrades":    s.String("upstream-upgrades", "", "`PROTOCOLS` besides WebSocket that a client may switch to with --upstream"),
	}
	s.DurationVar(&f.upstreamTimeout, "upstream-timeout", time.Minute, "how long an upstream may take to start its answer")
	s.DurationVar(&f.drainTimeout, "drain-timeout", 15*time.Second, "how long requests may go on after SIGTERM")
	s.StringSliceVar(&f.trustedProxies, "trusted-proxies", []string{"127.0.0.0/8", "::1"}, "`PREFIXES` and @LISTS whose forwarding headers are believed, or none")
	s.StringVar(&f.clientIP, "client-ip", "rightmost", "`MODE` of finding the client behind a trusted proxy: rightmost, leftmost, forwarded or header:NAME")
	s.IntVar(&f.maxConnections, "max-connections", 0, "`N` connections to the proxy (default: a quarter of the limit on open files, up to 65536)")
	s.IntVar(&f.maxClientConnections, "max-client-connections", defaultMaxClientConnections, "`N` connections to a listener from one IPv4 address or IPv6 /64, unless it is a trusted proxy; 0 for no limit")
	s.IntVar(&f.limiterMemory, "limiter-memory-mb", counter.DefaultMaxBytes/megabyte, "`MEGABYTES` that request counts may take")
	s.BoolVar(&f.filterEnabled, "filter-enabled", true, "false lets all traffic through this node; also IP_FILTER_ENABLED")

	s.StringSliceVar(&f.join, "join", nil, "other nodes' gossip `ADDRESSES` or DNS names")
	s.IntVar(&f.bootstrapExpect, "bootstrap-expect", 0, "found a new cluster once `N` voters are present; ignored by a member")
	s.BoolVar(&f.nonVoter, "non-voter", false, "enforce the rules but never vote")
	s.StringVar(&f.advertise, "advertise", "", "`HOST` at which other nodes reach this one (default: that of --cluster-addr)")
	s.StringVar(&f.clusterSecretFile, "cluster-secret-file", "", "`FILE` that holds the cluster secret")
	s.DurationVar(&f.electionTimeout, "election-timeout", consensus.DefaultElectionTimeout, "silence after which a leader is given up; keep it well above a disk write plus a round trip")
	s.Uint64Var(&f.snapshotEvery, "snapshot-every", consensus.DefaultSnapshotEvery, "log `ENTRIES` between snapshots, and kept behind one")

	s.StringVar(&f.adminTokenFile, "admin-token-file", "", "`FILE` that holds the first admin token")
	s.BoolVar(&f.resetAdminToken, "reset-admin-token", false, `make this node's admin token the cluster's token named "admin"`)
	s.StringVar(&f.managementCert, "management-cert", "", "PEM certificate `FILE` for the admin and gRPC listeners (default: one made from the cluster secret)")
	s.StringVar(&f.managementKey, "management-key", "", "PEM key `FILE` for --management-cert")
	s.StringSliceVar(&f.managementNames, "management-names", nil, "further `NAMES` and addresses for the certificate that the node makes, such as a load balancer's")
	s.BoolVar(&f.insecureManagement, "insecure-management", false, "serve management without TLS even off loopback")

	s.StringVar(&f.resolver, "resolver", "", "`HOST:PORT` of the DNS server for the host names in lists (default: the system's)")
	s.DurationVar(&f.resolveEvery, "resolve-every", time.Minute, "time between lookups of such a name")
	s.DurationVar(&f.resolveKeep, "resolve-keep", time.Hour, "how long a name keeps its last addresses while lookups fail")

	s.IntVar(&f.auditSize, "audit-size-mb", audit.DefaultMaxBytes/megabyte, "`MEGABYTES` of disk that the record of refused requests may take")
	s.StringVar(&f.auditAge, "audit-age", parse.FormatDuration(audit.DefaultMaxAge), "`DURATION` for which refused requests are kept")

	s.StringVar(&f.accessLog, "access-log", "off", "`FILE` that gets a line for each request and is reopened on SIGHUP, or - for standard output")
	s.StringVar(&f.accessLogFormat, "access-log-format", "json", "`FORMAT` of the access log: json or combined")

	s.StringVar(&f.logLevel, "log-level", "info", "`LEVEL`: debug, info, warn or error")
	s.StringVar(&f.logFormat, "log-format", "text", "`FORMAT`: text or json")
	s.BoolVar(&f.version, "version", false, "print the version")
	return s
}

// parse reads the arguments, then a variable for each flag that they left out.
func (f *flags) parse(set *pflag.FlagSet, args []string, getenv func(string) string) (err error) {
	if err := set.Parse(args); err != nil {
		return err
	}
	if set.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q; lists are separated by commas, and a switch is turned off with =false", set.Arg(0))
	}
	if f.envFile = cmp.Or(f.envFile, strings.TrimSpace(getenv("IPF_ENV_FILE"))); f.envFile != "" {
		if getenv, err = withEnvFile(getenv, f.envFile); err != nil {
			return fmt.Errorf("--env-file: %w", err)
		}
	}
	f.getenv = getenv
	set.VisitAll(func(flag *pflag.Flag) {
		for _, name := range variablesFor(flag.Name) {
			value := strings.TrimSpace(getenv(name))
			if err != nil || flag.Changed || value == "" {
				continue
			}
			if flag.Value.Type() == "bool" {
				value = normalizeBool(value)
			}
			if set.Set(flag.Name, value) != nil {
				err = errs.BadValue(name, value, "want "+describeType(flag.Value.Type()))
			}
		}
	})
	return err
}

// withEnvFile returns a getenv that falls back on the variables in a file.
func withEnvFile(getenv func(string) string, path string) (func(string) string, error) {
	vars, badLine, err := textfile.ReadVariables(path)
	if badLine > 0 {
		err = fmt.Errorf("%s, line %d: want NAME=VALUE, or a comment that starts with #", path, badLine)
	}
	return func(name string) string { return cmp.Or(strings.TrimSpace(getenv(name)), vars[name]) }, err
}

// variablesFor returns the variables that stand for a flag; the first set wins.
func variablesFor(flag string) []string {
	own := "IPF_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
	switch flag {
	case "version", "yes": // IPF_VERSION is a deployment's image tag, and --yes must be typed
		return nil
	case "filter-enabled":
		return []string{own, "IP_FILTER_ENABLED"}
	}
	return []string{own}
}

func normalizeBool(value string) string {
	switch strings.ToLower(value) {
	case "true", "yes", "on":
		return "true"
	case "false", "no", "off":
		return "false"
	}
	return value
}

func describeType(flagType string) string {
	switch flagType {
	case "bool":
		return "true or false"
	case "duration":
		return "a duration such as 500ms, 30s or 2m"
	case "stringSlice":
		return "a list separated by commas"
	}
	return "a whole number"
}
