package sitefile

import (
	"encoding/base64"
	"encoding/pem"
	"io/fs"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// someCA is a real certificate, in canonical form.
var someCA = func() string {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	return strings.TrimSpace(string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
}()

func oneLine(f *File) string {
	return strings.TrimPrefix(strings.Join(strings.Fields(Format(f, nil)), " "), "{ } ")
}

func TestCaddy_Meaning(t *testing.T) {
	const https, h2c = "a { reverse_proxy https://b:1 }", "a { reverse_proxy h2c://b:1 }"
	for text, want := range map[string]string{
		"a { reverse_proxy :3000 }":                                                                  "a { reverse_proxy http://localhost:3000 }",
		"a { handle /Admin* { reverse_proxy b } }":                                                   "a { handle /admin* { reverse_proxy http://b } }",
		"a { reverse_proxy { to b } }":                                                               "a { reverse_proxy http://b }",
		"a { reverse_proxy \\\n b { } }":                                                             "a { reverse_proxy http://b }",
		"list @l {home.example} a {deny,::1}":                                                        "list @l { home.example } a { ip_filter { deny ::1 } }",
		"log { } tls { }":                                                                            "log { } tls { }",
		"a { reverse_proxy b:1 { transport http { tls } } }":                                         https,
		"a { reverse_proxy https://b:1 { transport http { versions 1.1 2 } } }":                      https,
		"a { reverse_proxy h2c://b:1 }":                                                              h2c,
		"a { reverse_proxy b:1 { transport http { versions h2c 2 } } }":                              h2c,
		"a { reverse_proxy b:1 { transport http { tls_insecure_skip_verify\ntls_server_name C } } }": "a { upstream_verify off upstream_server_name c reverse_proxy https://b:1 }",
	} {
		if f, _ := mustParse(t, text); oneLine(f) != want {
			t.Errorf("%q means\n%s, want\n%s", text, oneLine(f), want)
		}
	}
}

func TestCaddy_WhatGuardsNothingIsPassedOver(t *testing.T) {
	const text = `{
	admin off
	order x before basicauth
	log default { level ERROR }
	servers :443 { protocols h1 h2 }
}
a {
	encode zstd gzip
	tls {$EMAIL} { dns cloudflare {env.TOKEN} }
	log { output file /logs/{host}.log { mode 0600 } }
	satisfy any
	allow ::1
	reverse_proxy b {
		flush_interval -1
		transport http { read_buffer 8192 }
	}
}`
	f, warnings := mustParse(t, text)
	wantLines(t, text, warnings, []string{
		"2:2: admin is ignored", "3:2: order is", "4:2: log is", "5:17: protocols is", "8:2: encode is",
		"9:2: tls is ignored: nodes started with --https-addr", "10:2: log is", "14:3: flush_interval is", "15:20: read_buffer is",
	})
	if got := oneLine(f); got != "a { ip_filter { allow ::1 } satisfy any reverse_proxy http://b }" {
		t.Errorf("it means %s", got)
	}
}

const (
	writeFilter = `1:5: matchers such as "@m" are not supported; in place of it and its use, write: `
	noAdvice    = `1:5: matchers such as "@m" are not supported; ipf tells requests apart only`
	inTransport = "a { reverse_proxy b { transport http {\n"
)

var refusedFromCaddy = map[string][]string{
	"a { @m not remote_ip 192.0.2.0/24 private_ranges\nrespond @m 403 }": {
		writeFilter + "ip_filter { allow 192.0.2.0/24 " + privateRanges + " } default deny", "2:1: respond is not supported: to refuse clients",
	},
	"a { @m client_ip ::1\nabort @m }":                             {writeFilter + "ip_filter { deny ::1 }", "2:1: abort is not"},
	"a { @m remote_ip ::1\nhandle @m { reverse_proxy b } }":        {writeFilter + "ip_filter { allow ::1 } default deny", "2:8: named matchers"},
	"a { @m remote_ip ::1\nreverse_proxy @m b\nreverse_proxy c }":  {noAdvice, "2:15: matchers"},
	"a { @m not remote_ip ::1\nhandle /x/* { abort @m } }":         {noAdvice, "2:15: abort is not"},
	"a { reverse_proxy * b }":                                      {`1:19: matchers such as "*" are not supported; it matches every request`},
	"a { @m not remote_ip ::1\nreverse_proxy @m b }":               {noAdvice, "2:15: matchers"},
	"a { @m not remote_ip ::1\nbasic_auth @m { u BCRYPT-HASH } }":  {writeFilter + "ip_filter { allow ::1 } basic_auth { USER HASH } satisfy any", "2:12: matchers"},
	"a { @m remote_ip ::1\nbasic_auth @m { u BCRYPT-HASH } }":      {noAdvice, "2:12: matchers"},
	"a { @m not remote_ip ::1\nforward_auth @m b }":                {noAdvice, "2:1: forward_auth is not"},
	"a { @m remote_ip ::1\nabort @m\nredir @m /x }":                {noAdvice, "2:1: abort is not", "3:1: redir is not"},
	"a { reverse_proxy unix//run/a.sock }":                         {`1:19: invalid upstream "unix//run/a.sock": Unix sockets are not supported`},
	"a { @m { path /x*\nnot { remote_ip ::1 } } }":                 {`1:5: matchers such as "@m" are not supported; in a handle for each of /x*, write: ip_filter { allow ::1 }`},
	"a { @m { method POST\nnot remote_ip ::1 } }":                  {`1:5: matchers such as "@m" are not supported; ipf tells requests apart only`},
	"a { root * /srv\ntry_files {path} /x\nfile_server }":          {"2:1: try_files is not supported: ipf is a filter and a proxy, not a web server", "3:1: file_server is not"},
	"a { forward_auth b { uri /x }\nrewrite * /y{uri} }":           {"1:5: forward_auth is not", "2:1: rewrite is not"},
	"a { handle_path /x/* { reverse_proxy b } }":                   {"1:5: handle_path is not"},
	"a { bind 127.0.0.1\nheader X-Frame-Options DENY }":            {"1:5: bind is not", "2:1: header is not"},
	"a { tls { client_auth { mode require }\nnovel } }":            {"1:11: client_auth is not", `2:1: "novel" is not supported in tls`},
	"{ servers { trusted_proxies static private_ranges } }":        {"1:13: trusted_proxies is not supported: start the nodes with --trusted-proxies"},
	"a { encode gzip,\ndeny ::1 }":                                 {`2:1: "deny" would be lost`},
	"a { log {\nbasic_auth { u hunter2 } } }":                      {`2:1: "basic_auth" would be lost`},
	"a { reverse_proxy b { header_up Remote-User {user} } }":       {"1:23: header_up is not supported: ipf changes no headers"},
	"a { reverse_proxy b { to c } }":                               {`1:26: unexpected "c"`},
	"a { reverse_proxy { } }":                                      {`1:5: "reverse_proxy" needs a value`},
	"a { reverse_proxy b { transport fastcgi } }":                  {`1:23: want "transport http"`},
	"a { reverse_proxy http://b { transport http { tls } } }":      {"1:19: the transport asks for TLS"},
	"a { upstream_upgrades derp H2C }":                             {`1:23: upstream_upgrades: invalid protocol "H2C": requests would pass unjudged`},
	inTransport + "tls\nversions h2c } } }":                        {"1:19: h2c is HTTP/2 without TLS"},
	inTransport + "tls\nversions 2 } } }":                          {"1:19: ipf speaks HTTP/1.1 or h2c"},
	inTransport + "tls_insecure_skip_verify false } } }":           {"2:1: tls_insecure_skip_verify takes no value"},
	inTransport + "tls_trust_pool pki_root } } }":                  {`2:1: want "tls_trust_pool file PATH"`},
	inTransport + "tls_trust_pool file } } }":                      {`2:1: want "tls_trust_pool file PATH"`},
	inTransport + "tls_trust_pool file /ca.pem } } }":              {`2:21: certificate file "/ca.pem": no file can be read here`},
	inTransport + "tls_trust_pool inline { trust_der AAEC } } } }": {"2:1: tls_trust_pool: a certificate cannot be read"},

	// A placeholder is one error at most, and hides no other.
	"a {\n reverse_proxy b {\n  header_up X-Real-IP {remote_host}\n }\n mode on\n}": {"3:3: header_up is not supported: ipf sets X-Real-IP itself", "5:7: mode: invalid"},
	"x.{$DOMAIN:a b}:80 {\n reverse_proxy {$HOST}:{$PORT}\n {$MORE}\n mode on\n}":   {"1:1: {$...} variables", "2:16: {$...}", "3:2: {$...}", "4:7: mode: invalid"},
	"a { handle /{path} { contact {env.X} } }":                                      {"1:12: placeholders", "1:30: placeholders"},
	"a { basic_auth { {env.USER} {$HASH:hunter2} } }":                               {"1:18: placeholders", "1:29: {$...}"},
	"list @l {$OFFICE}": {"1:9: {$...}"},
}

func TestCaddy_WhatMayGuardIsRefused(t *testing.T) {
	for text, want := range refusedFromCaddy {
		wantErrors(t, text, want...)
		if _, filter, ok := strings.Cut(want[0], "write: "); ok {
			mustParse(t, "a { "+strings.Replace(filter, "HASH", policy.PlaceholderHash, 1)+" }")
		}
	}
}

func TestCaddy_AHandleWithOtherUsersDrawsAWarning(t *testing.T) {
	const hash = "$2a$04$aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"
	text := strings.ReplaceAll("a { basic_auth { ann H }\nhandle /x { basic_auth { eve H } }\nhandle /y { basic_auth { ann H } } }", "H", hash)
	_, warnings := mustParse(t, text)
	wantLines(t, text, warnings, []string{"2:8: the users of this handle replace the site's"})
}

func TestCaddy_TrustPool(t *testing.T) {
	block, _ := pem.Decode([]byte(someCA))
	files := map[string]string{
		"ca.pem": "subject=x\r\n  " + strings.ReplaceAll(someCA, "\n", "\r\n  "), "empty.pem": "", "cut.pem": someCA + "\n" + someCA[:200],
		"key.pem": someCA + "\n" + string(testutil.Must(os.ReadFile(certtest.Write(t, "a").Key))), "padded.pem": someCA + strings.Repeat("\n", MaxSize/2),
	}
	parse := func(options string) (*File, error) {
		f, _, err := ParseWith("f", inTransport+options+" } } }", func(path string) (string, error) {
			if text, ok := files[path]; ok {
				return text, nil
			}
			return "", fs.ErrNotExist
		})
		return f, err
	}
	for _, options := range []string{
		"tls_trust_pool file ca.pem", "tls_trust_pool file { pem_file ca.pem }", "tls_trusted_ca_certs ca.pem",
		"tls_trust_pool inline { trust_der " + base64.StdEncoding.EncodeToString(block.Bytes) + " }",
	} {
		if f, err := parse(options); err != nil || f.Sites[0].App.Upstream != "https://b" || f.Sites[0].Declared.Settings["upstream-ca"] != someCA {
			t.Errorf("%.60s: got %+v, %v", options, f, err)
		}
	}
	for paths, want := range map[string]string{
		"ca.pem gone.pem": "does not exist", "empty.pem": "holds no certificate", "cut.pem": "damaged", "key.pem": "private key",
		"padded.pem padded.pem": "limit of 3 MiB", "ca.pem\ntls_insecure_skip_verify": "either checked against",
	} {
		if _, err := parse("tls_trusted_ca_certs " + paths); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", paths, err, want)
		}
	}
}
