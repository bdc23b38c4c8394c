package node

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const longSecret = "0123456789abcdef"

// configure reads a command line that may start with NAME=VALUE variables.
func configure(line string) (*config, error) {
	args, env := strings.Fields(line), map[string]string{}
	for len(args) > 0 && !strings.HasPrefix(args[0], "-") && strings.Contains(args[0], "=") {
		name, value, _ := strings.Cut(args[0], "=")
		env[name], args = value, args[1:]
	}
	getenv := func(name string) string { return env[name] }
	var f flags
	if err := f.parse(f.define(), args, getenv); err != nil {
		return nil, err
	}
	return f.resolve(io.Discard)
}

func mustConfigure(t *testing.T, line string) *config {
	t.Helper()
	c, err := configure(line)
	if err != nil {
		t.Fatalf("%s: %v", line, err)
	}
	return c
}

func TestListenerAddresses(t *testing.T) {
	for line, want := range map[string]string{
		"":                                   "127.0.0.1:7080",
		"--bind 127.0.0.9":                   "127.0.0.9:7080",
		"--bind ::1":                         "[::1]:7080",
		"--bind [::1] --proxy-addr 80":       "[::1]:80",
		"--proxy-addr :80":                   "0.0.0.0:80",
		"--proxy-addr 127.0.0.2":             "127.0.0.2:7080",
		"--proxy-addr localhost:81":          "127.0.0.1:81",
		"--proxy-addr off":                   "invalid AddrPort",
		"IPF_PROXY_ADDR=81":                  "127.0.0.1:81",
		"IPF_PROXY_ADDR=81 --proxy-addr 82":  "127.0.0.1:82",
		"--bind :: --insecure-management":    "[::]:7080",
		"IPF_VERSION=1.2 --proxy-addr [::1]": "[::1]:7080",
	} {
		if got := mustConfigure(t, line).proxy.addr.String(); got != want {
			t.Errorf("%s: proxy at %s, want %s", line, got, want)
		}
	}
}

func TestCheckListeners(t *testing.T) {
	for line, want := range map[string]string{
		"": "127.0.0.1:7081, invalid AddrPort",
		"--check-addr off --envoy-addr 127.0.0.2": "invalid AddrPort, 127.0.0.2:7082",
	} {
		c := mustConfigure(t, line)
		if got := c.check.addr.String() + ", " + c.envoy.addr.String(); got != want {
			t.Errorf("%s: checks and Envoy at %s, want %s", line, got, want)
		}
	}
}

func TestFilterSwitch(t *testing.T) {
	for line, wantOff := range map[string]bool{
		"":                        false,
		"IP_FILTER_ENABLED=false": true,
		"IP_FILTER_ENABLED=No":    true,
		"IP_FILTER_ENABLED=0":     true,
		"IP_FILTER_ENABLED=false --filter-enabled":        false,
		"IP_FILTER_ENABLED=false IPF_FILTER_ENABLED=true": false,
	} {
		if got := mustConfigure(t, line).filter.Disabled; got != wantOff {
			t.Errorf("%s: disabled = %t, want %t", line, got, wantOff)
		}
	}
}

func TestOnlyANodeWithNoSeedsFoundsAClusterUnasked(t *testing.T) {
	const secret = "IPF_CLUSTER_SECRET=" + longSecret + " "
	for line, want := range map[string]int{
		"":                                       1,
		secret:                                   1,
		secret + "--non-voter":                   0,
		secret + "IPF_JOIN=a,b":                  0,
		secret + "--join a --bootstrap-expect 3": 3,
	} {
		if got := mustConfigure(t, line).cluster.Expect; got != want {
			t.Errorf("%s: expects %d voters, want %d", line, got, want)
		}
	}
	seeds := mustConfigure(t, secret+"--join a,b:1, --join ::1").cluster.Seeds
	if want := []string{"a", "b:1", "::1"}; !slices.Equal(seeds, want) {
		t.Errorf("seeds = %q, want %q", seeds, want)
	}
}

func TestSecretFiles(t *testing.T) {
	path := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(path, []byte("\ufeff"+longSecret+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	c := mustConfigure(t, "IPF_ADMIN_TOKEN_FILE="+path+" --cluster-secret-file "+path)
	if c.adminToken != longSecret || c.cluster.Secret != longSecret {
		t.Errorf("read token %q and secret %q, want %q", c.adminToken, c.cluster.Secret, longSecret)
	}
}

// localCA is never dialled, since no node is started.
const localCA = "--acme-directory https://127.0.0.1:1/dir "

func TestHTTPSListener(t *testing.T) {
	for line, want := range map[string]string{
		"":                                   "invalid AddrPort",
		"--https-addr 127.0.0.2":             "127.0.0.2:7443",
		"--https-addr :443":                  "0.0.0.0:443",
		"--bind 127.0.0.9 --https-addr 8443": "127.0.0.9:8443",
	} {
		if got := mustConfigure(t, localCA+line).https.addr.String(); got != want {
			t.Errorf("%s: HTTPS at %s, want %s", line, got, want)
		}
	}
	c := mustConfigure(t, "IPF_CLUSTER_SECRET="+longSecret+" "+localCA+"--https-addr 443 --proxy-addr off --acme-email Ops@Example.com --data-dir /data").acme
	if c.Email != "ops@example.com" || !c.NoPlainHTTP || c.Secret != longSecret || c.KeyFile != "/data/certificates.key" {
		t.Errorf("got %+v", c)
	}
}

func TestBadHTTPSFlagsNameTheCause(t *testing.T) {
	for line, want := range map[string]string{
		"--https-addr 70000":                                   `--https-addr "70000"`,
		"--acme-directory http://127.0.0.1:1/dir":              "--acme-directory: want an https URL",
		"--acme-directory 127.0.0.1":                           "--acme-directory: want an https URL",
		"--acme-directory=":                                    "--acme-directory: want an https URL",
		"--acme-directory https://ann:hunter2@127.0.0.1:1/dir": "with no user name",
		"--acme-email ops":                                     `--acme-email: invalid e-mail address "ops"`,
		"--acme-ca-file none.pem":                              "--acme-ca-file: open none.pem",
		"--acme-ca-file config.go":                             "config.go holds no certificate",
	} {
		_, err := configure(localCA + "--https-addr 7443 " + line)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want an error with %q and no secret", line, err, want)
		}
	}
}

func TestBadFlagsNameTheCause(t *testing.T) {
	const secret = "IPF_CLUSTER_SECRET=" + longSecret + " "
	for line, want := range map[string]string{
		"--frobnicate":                          "unknown flag: --frobnicate",
		"stray":                                 `unexpected argument "stray"`,
		"--proxy-addr 70800":                    `--proxy-addr "70800": the port must be`,
		"--grpc-addr http://x":                  `--grpc-addr "http://x"`,
		"--bind 127.0.0.1:80":                   "a host with no port",
		"--bind 0.0.0.0":                        "--insecure-management",
		"--grpc-addr :7091":                     "--grpc-addr 0.0.0.0:7091 is off loopback",
		"--management-cert c.pem":               "go together",
		"--management-names a":                  "needs a cluster secret",
		"--env-file none.env":                   "--env-file: open none.env",
		secret + "--management-names *":         `--management-names "*"`,
		secret + "--management-names https://a": `--management-names "https://a"`,
		secret + "--management-names " + strings.Repeat("a,", 101): "more than 100",
		"--proxy-cert a --proxy-cert b --proxy-key a":              "there are 2 and 1",
		"--proxy-cert none.pem --proxy-key none.pem":               "--proxy-cert: open none.pem",
		"--proxy-protocol --trusted-proxies none":                  "only from --trusted-proxies",
		"--check-addr 70810":                                       `--check-addr "70810"`,
		"--upstream ftp://x":                                       "must be http or https",
		"--trusted-proxies 10.0.0.0/33":                            `--trusted-proxies: invalid prefix "10.0.0.0/33"`,
		"--client-ip middle":                                       "middle",
		"--access-log-format common":                               "want json or combined",
		"--log-level loud":                                         `--log-level "loud"`,
		"--election-timeout 1ms":                                   "at least 50ms",
		"--join a":                                                 "needs IPF_CLUSTER_SECRET",
		"--bootstrap-expect 3":                                     "needs IPF_CLUSTER_SECRET",
		"IP_FILTER_ENABLED=maybe":                                  `IP_FILTER_ENABLED "maybe": want true or false`,
		"IPF_DRAIN_TIMEOUT=5":                                      `IPF_DRAIN_TIMEOUT "5": want a duration`,
		"IPF_ADMIN_TOKEN=hunter2":                                  "16 to 256 characters",
		"IPF_CLUSTER_SECRET=hunter2":                               "16 characters or more",
		secret + "--cluster-secret-file f":                         "both set",
		secret + "--bootstrap-expect 9":                            "1 to 5 voters",
		secret + "--join http://a":                                 `--join "http://a"`,
		secret + "--advertise 0.0.0.0":                             `--advertise "0.0.0.0"`,
		secret + "--gossip-addr off":                               "cannot be off",
		secret + "--non-voter --bootstrap-expect 3":                "exclude each other",
	} {
		_, err := configure(line)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want an error with %q and no secret", line, err, want)
		}
	}
}
