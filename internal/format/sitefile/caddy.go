package sitefile

import (
	"slices"
	"strings"
)

// A dialect is what ipf makes of the words that Caddy has in one kind of block, and ipf lacks.
// A word that is in neither table is refused too.
type dialect struct {
	// ignored has the words that guard nothing and choose no path or backend, each with
	// what ipf does instead.
	ignored map[string]string
	// refused has advice for the others.
	refused map[string]string
}

// byWord splits each key of a table at its spaces.
func byWord(table map[string]string) map[string]string {
	words := map[string]string{}
	for key, text := range table {
		for word := range strings.FieldsSeq(key) {
			words[word] = text
		}
	}
	return words
}

const (
	howTLSWorks = "nodes started with --https-addr get public certificates by ACME for exact host names, which the CA publishes, " +
		"and serve the files in --proxy-cert for the names that those hold"
	noHeaders   = "ipf changes no headers; have the backend do it, and remove this"
	noRewrites  = "ipf passes paths on unchanged; have the backend serve the path as it is sent"
	noImports   = "write the lines of the snippet or file here"
	whomToTrust = "start the nodes with --trusted-proxies and --client-ip, and remove this"
	whereToBind = "the nodes' --bind and --proxy-addr choose where they listen; to limit who gets in, use ip_filter"
)

var caddySite = dialect{
	ignored: byWord(map[string]string{
		"encode": "responses pass as the backend sends them",
		"log log_append log_name log_skip skip_log": "for an access log, start the nodes with --access-log",
		"push tracing": "ipf has nothing like it",
		"root":         "ipf serves no files",
	}),
	refused: byWord(map[string]string{
		"file_server php_fastcgi php_server php try_files templates fs acme_server": "ipf is a filter and a proxy, not a web server; " +
			`keep Caddy for this on a local port, and write "reverse_proxy localhost:PORT" here`,
		"respond abort error":     `to refuse clients, write "ip_filter { deny PREFIX }" or "default deny"; other answers must come from the backend`,
		"redir":                   "ipf redirects only from HTTP to HTTPS, by itself; other redirects must come from the backend",
		"rewrite uri method":      noRewrites,
		"handle_path":             `ipf does not strip the prefix; if the backend can serve the whole path, write "handle"`,
		"route":                   `write "handle PATTERN { ... }"; the longest pattern wins, whatever the order`,
		"forward_auth":            "ipf asks no other service; use basic_auth, or keep Caddy for this site and let it ask ipf too",
		"header request_header":   noHeaders,
		"request_body":            "ipf does not limit bodies; set the limit in the backend, and remove this",
		"handle_errors intercept": `ipf passes the backend's errors on; for its own refusals there is "deny_body page"`,
		"remote_ip client_ip":     `write "ip_filter { allow PREFIX } default deny", or "ip_filter { deny PREFIX }"`,
		"metrics":                 "each node has /metrics on its --admin-addr",
		"map vars":                "ipf has no variables; write the values",
		"bind":                    whereToBind,
		"import invoke":           noImports,
	}),
}

var caddyGlobal = dialect{
	ignored: byWord(map[string]string{
		"admin persist_config storage storage_clean_interval":                "the cluster keeps its own state, and ipfctl manages it",
		"debug log metrics grace_period shutdown_delay http_port https_port": "the flags of ipf-node set that",
		"order":                "rules come first, then rate limits, then passwords",
		"acme_ca acme_ca_root": "the nodes' --acme-directory and --acme-ca-file choose the CA",
		"auto_https local_certs skip_install_trust pki acme_dns acme_eab on_demand_tls":               howTLSWorks,
		"key_type cert_issuer renew_interval ocsp_stapling preferred_chains default_sni fallback_sni": howTLSWorks,
	}),
	refused: byWord(map[string]string{"default_bind": whereToBind, "import": noImports}),
}

// caddyServers is for the block of the global option servers.
var caddyServers = dialect{
	ignored: byWord(map[string]string{
		"name protocols metrics trace timeouts keepalive_interval enable_full_duplex log_credentials": "ipf's listeners have their own behaviour and limits",
	}),
	refused: byWord(map[string]string{
		"trusted_proxies trusted_proxies_strict client_ip_headers": whomToTrust,
		"listener_wrappers": "for the PROXY protocol, start the nodes with --proxy-protocol, and remove this",
	}),
}

// caddyTLS is for the block of tls. The one warning for tls covers the words that it ignores.
var caddyTLS = dialect{
	ignored: byWord(map[string]string{
		"ca ca_root dns dns_ttl dns_challenge_override_domain eab force_automate get_certificate issuer key_type load " +
			"on_demand propagation_delay propagation_timeout resolvers reuse_private_keys": "",
	}),
	refused: byWord(map[string]string{
		"client_auth":              "ipf does not ask for client certificates; use ip_filter or basic_auth, or keep Caddy in front for this site",
		"protocols ciphers curves": "ipf offers TLS 1.2 and 1.3 with Go's ciphers; if that will do, remove this",
		"import":                   noImports,
	}),
}

// readCaddy deals with a statement that is none of ipf's, and reports whether it is known as
// Caddy's. siblings are the statements of its block.
func (b *block) readCaddy(s *statement, siblings []statement, here blockKinds) (known bool) {
	switch {
	case strings.HasPrefix(s.name(), "@") && b.errors.total < maxDiagnostics: // the advice takes a search
		b.errorf(s.start, "matchers such as %.60q are not supported; %s", s.name(), matcherAdvice(s, siblings))
	case here == inGlobal && s.name() == "servers":
		b.refuseHidden(s.args())
		b.readOptions(caddyServers, s)
	case here == inGlobal:
		return b.lookUp(caddyGlobal, s)
	case here == inSite && s.name() == "tls":
		b.warnf(s.start, "tls is ignored: %s", howTLSWorks)
		b.refuseHidden(s.args())
		b.readOptions(caddyTLS, s)
	default:
		return b.lookUp(caddySite, s)
	}
	return true
}

// readOptions deals with a block in which ipf has no words of its own.
func (r *report) readOptions(d dialect, s *statement) {
	for i := range s.block {
		r.readOption(d, &s.block[i], s.name())
	}
}

func (r *report) readOption(d dialect, s *statement, within string) {
	if !r.lookUp(d, s) {
		r.errorf(s.start, "%.60q is not supported in %s; it might guard something, so it is not passed over", s.name(), within)
	}
}

// lookUp refuses or passes over a statement, if the dialect knows it.
func (r *report) lookUp(d dialect, s *statement) (known bool) {
	if advice, refused := d.refused[s.name()]; refused {
		r.errorf(s.start, "%s is not supported: %s", s.name(), advice)
		return true
	}
	instead, ignored := d.ignored[s.name()]
	if instead != "" {
		r.warnf(s.start, "%s is ignored: %s", s.name(), instead)
	}
	if ignored && s.name() != "order" { // whose values are directives
		r.refuseHidden(s.args())
	}
	if ignored {
		r.refuseHiddenBelow(s)
	}
	return ignored
}

// guards are the directives that a stray comma or brace must not hide in one that is ignored.
var guards = strings.Fields("ip_filter allow deny block_countries allow_countries rate_limit basic_auth basicauth " +
	"handle reverse_proxy respond abort forward_auth client_auth import")

func (r *report) refuseHidden(words []token) {
	for _, t := range words {
		if slices.Contains(guards, t.text) && !t.quoted {
			r.errorf(t, "%q would be lost in a directive that is ignored; give it a line of its own, outside that one", t.text)
		}
	}
}

func (r *report) refuseHiddenBelow(s *statement) {
	for i := range s.block {
		r.refuseHidden(s.block[i].words)
		r.refuseHiddenBelow(&s.block[i])
	}
}
