package sitefile

import (
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

const oneUpstream = "ipf has one upstream for each site or handle"

// caddyProxy is for the block of reverse_proxy.
var caddyProxy = dialect{
	ignored: byWord(map[string]string{
		"flush_interval request_buffers response_buffers stream_close_delay":                             "bodies always stream",
		"lb_policy lb_retries lb_try_duration lb_try_interval lb_retry_match":                            oneUpstream,
		"health_uri health_port health_interval health_timeout health_status health_body health_headers": oneUpstream,
		"health_passes health_fails fail_duration max_fails unhealthy_status unhealthy_latency":          oneUpstream,
	}),
	refused: byWord(map[string]string{
		"header_up header_down":          noHeaders,
		"rewrite method":                 noRewrites,
		"handle_response replace_status": "ipf passes the backend's answers on unchanged",
		"dynamic":                        oneUpstream + "; write its address",
		"trusted_proxies":                whomToTrust,
		"import":                         noImports,
	}),
}

// caddyTransport is for the block of transport http.
var caddyTransport = dialect{
	ignored: byWord(map[string]string{
		"dial_timeout tls_timeout response_header_timeout read_timeout write_timeout expect_continue_timeout":                  "the nodes' --upstream-timeout applies",
		"keepalive keepalive_interval keepalive_idle_conns keepalive_idle_conns_per_host read_buffer write_buffer compression": "ipf tunes its connections itself",
	}),
	refused: byWord(map[string]string{
		"tls_client_auth": "ipf shows no certificate to an upstream",
		"proxy_protocol":  "an upstream gets the client's address in X-Real-IP and X-Forwarded-For",
		"import":          noImports,
	}),
}

// forwardedHeaders are those that tell an upstream what was judged.
var forwardedHeaders = strings.Fields("host x-real-ip x-forwarded-for x-forwarded-host x-forwarded-proto")

// A transport is what the block of "transport http" says of the protocol.
type transport struct {
	tls      bool
	versions []string // nil if they are not given
}

// readUpstream reads reverse_proxy with its block, which it may lack.
func (b *block) readUpstream(s *statement) {
	if len(s.args()) > 0 && b.refuseMatcher(s) {
		return
	}
	var how transport
	addresses := statement{start: s.start, words: slices.Clone(s.words)}
	for i := range s.block {
		switch option := &s.block[i]; {
		case option.name() == "to" && !option.hasBlock:
			b.refusePlaceholders(option.words)
			addresses.words = append(addresses.words, option.args()...)
		case option.name() == "transport":
			b.readTransport(option, &how)
		case option.name() == "header_up" && len(option.args()) > 0 && slices.Contains(forwardedHeaders, strings.ToLower(option.args()[0].text)):
			b.errorf(option.start, "header_up is not supported: ipf sets %s itself, from the request that it judged; remove this", option.args()[0].text)
		default:
			b.readOption(caddyProxy, option, "reverse_proxy")
		}
	}
	if len(addresses.args()) == 0 || isEmpty(addresses.args()[0]) {
		b.errorf(s.start, "%q needs a value", s.name())
	} else if t, ok := b.single(&addresses); ok {
		b.upstream = b.upstreamURL(t, how)
	}
}

// upstreamURL returns the canonical form of an address, with the scheme that how implies.
func (b *block) upstreamURL(t token, how transport) string {
	upstream, err := netaddr.ParseUpstream(t.text)
	if !b.check(t, err) {
		return ""
	}
	scheme, host, _ := strings.Cut(upstream, "://")
	h2c := slices.Contains(how.versions, "h2c")
	switch written := strings.Contains(t.text, "://"); {
	case how.tls && written && scheme != "https":
		b.errorf(t, "the transport asks for TLS, but the scheme is %s; write https://", scheme)
	case h2c && (how.tls || scheme == "https"):
		b.errorf(t, "h2c is HTTP/2 without TLS, but this upstream has TLS")
	case how.tls:
		scheme = "https"
	case h2c:
		scheme = "h2c"
	}
	switch {
	case how.versions == nil, h2c:
	case scheme == "h2c" && !slices.Contains(how.versions, "2"):
		b.errorf(t, "the scheme is h2c, but the transport's versions leave that out")
	case scheme != "h2c" && !slices.Contains(how.versions, "1.1"):
		b.errorf(t, "ipf speaks HTTP/1.1 or h2c to an upstream, and the transport's versions have neither")
	}
	return scheme + "://" + host
}

func (b *block) readTransport(s *statement, how *transport) {
	if args := s.args(); len(args) != 1 || args[0].text != "http" {
		b.errorf(s.start, `want "transport http": ipf speaks only HTTP to an upstream, so FastCGI needs a web server between them`)
		return
	}
	var ca strings.Builder
	var caAt token
	for i := range s.block {
		option := &s.block[i]
		name, bare := option.name(), len(option.words) == 1 && !option.hasBlock
		switch name {
		case "tls", "tls_insecure_skip_verify":
			if how.tls = true; !bare {
				b.errorf(option.start, "%s takes no value", name)
			} else if name != "tls" {
				b.set("upstream-verify", name, option.start, "off")
			}
		case "tls_server_name":
			how.tls = true
			if args := b.values(option); len(args) > 0 {
				b.set("upstream-server-name", name, args[0], strings.Join(texts(args), " "))
			}
		case "tls_trusted_ca_certs":
			how.tls, caAt = true, option.start
			ca.WriteString(b.readCertFiles(b.values(option)))
		case "tls_trust_pool":
			how.tls, caAt = true, option.start
			ca.WriteString(b.readTrustPool(option))
		case "versions":
			how.versions = append(how.versions, texts(b.values(option))...)
		default:
			b.readOption(caddyTransport, option, "transport")
		}
	}
	if ca.Len() > 0 {
		b.set("upstream-ca", caAt.text, caAt, ca.String())
	}
}

// values returns the values of an option that needs some, and takes no block.
func (r *report) values(s *statement) []token {
	if len(s.words) < 2 || s.hasBlock || slices.ContainsFunc(s.args(), isEmpty) {
		r.errorf(s.start, "%q needs a value, and takes no block", s.name())
		return nil
	}
	r.refusePlaceholders(s.words)
	return s.args()
}

func texts(words []token) (all []string) {
	for _, t := range words {
		all = append(all, t.text)
	}
	return all
}
