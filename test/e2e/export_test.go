//go:build e2e

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

func exportFile(t *testing.T, n *harness.Node, args ...string) (path string) {
	path = filepath.Join(t.TempDir(), "export")
	n.Ctl(append([]string{"export", "--file", path}, args...)...).OK()
	return path
}

// A listedProxy starts a program that sees IPv4 clients as mapped addresses,
// and answers 403 to the clients in a file and 200 to the rest.
type listedProxy func(t *testing.T, list, port string)

func listedNginx(t *testing.T, list, port string) {
	runNginx(t, fmt.Sprintf("server { listen [::ffff:127.0.0.1]:%s ipv6only=off; listen [::1]:%[1]s; include %s; location / { empty_gif; } }", port, list))
}

func listedHAProxy(t *testing.T, list, port string) {
	config := writeTemp(t, "haproxy.cfg", fmt.Sprintf(`frontend web
  mode http
  timeout client 1m
  bind [::ffff:127.0.0.1]:%s v4v6
  bind [::1]:%[1]s
  http-request deny if { src -f %s }
  http-request return status 200
`, port, list))
	harness.StartProcess(t, "haproxy", exec.Command(needTool(t, "haproxy"), "-db", "-f", config))
}

func TestExportToProxies(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t)
	cases := []struct {
		app   string
		rules []string
		want  map[string]int
	}{
		{"empty", nil, map[string]int{"127.2.0.1": 200, "::1": 200}},
		{
			"holes", []string{"deny 127.2.0.0/16 0.0.0.0 255.255.255.255 ::", "allow 127.2.1.0/24", "deny 127.2.1.9", "trust 127.2.0.7"},
			map[string]int{"127.1.0.1": 200, "127.2.0.1": 403, "127.2.0.7": 200, "127.2.1.1": 200, "127.2.1.9": 403, "::1": 200},
		},
		// HAProxy also reads ::1 as 0.0.0.1, whatever the list says.
		{"all-ipv4", []string{"deny 0.0.0.0/0"}, map[string]int{"127.2.0.1": 403}},
		{"all-ipv6", []string{"deny ::/0"}, map[string]int{"127.2.0.1": 200, "::1": 403}},
	}
	for _, tt := range cases {
		n.Ctl("app", "create", tt.app, "--host", tt.app+".example").OK()
		for _, rule := range tt.rules {
			n.Ctl(append(strings.Fields(rule), "--app", tt.app)...).OK()
		}
		for format, start := range map[string]listedProxy{"nginx": listedNginx, "haproxy": listedHAProxy} {
			t.Run(format+"/"+tt.app, func(t *testing.T) {
				addr := harness.ReserveAddr(t)
				_, port, _ := net.SplitHostPort(addr)
				start(t, exportFile(t, n, "--app", tt.app, "--format", format), port)
				for client, want := range tt.want {
					to := addr
					if client == "::1" {
						to = net.JoinHostPort(client, port)
					}
					var got harness.Answer
					harness.Eventually(t, format+" to serve", func() error { got = askFrom(client, to, "", ""); return got.Err })
					if got.Status != want {
						t.Errorf("%s: got %d, want %d", client, got.Status, want)
					}
				}
			})
		}
	}
}

// needNamespace is [needTool] for unshare, which must be able to make a network namespace.
func needNamespace(t *testing.T) (unshare string) {
	t.Helper()
	unshare = needTool(t, "unshare")
	if out, err := exec.Command(unshare, "-n", "true").CombinedOutput(); err != nil {
		if os.Getenv("CI") == "" {
			t.Skipf("cannot make a network namespace: %s", out)
		}
		t.Fatalf("cannot make a network namespace: %s", out)
	}
	return unshare
}

// inNamespace runs a shell script in a new network namespace, which has a
// ruleset of its own and ends with the script.
func inNamespace(t *testing.T, script string) {
	t.Helper()
	if out, err := exec.Command(needNamespace(t), "-n", "sh", "-exc", script).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out[max(0, len(out)-2000):])
	}
}

func TestExportToFirewalls(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t)
	for _, app := range []string{"empty", "small", "large", "all"} {
		n.Ctl("app", "create", app, "--host", app+".example").OK()
	}
	var large strings.Builder
	for i := range 70_000 { // no two are adjacent
		fmt.Fprintf(&large, "10.%d.%d.%d\n", i>>15, i>>7&0xff, i<<1&0xff)
	}
	n.Ctl("import", writeTemp(t, "large.txt", large.String()), "--app", "large").OK()
	n.Ctl("deny", "--app", "small", "0.0.0.0", "255.255.255.255", "2001:db8::/32", "ff00::/8").OK()
	n.Ctl("allow", "--app", "small", "2001:db8::1").OK()
	n.Ctl("deny", "--app", "all", "0.0.0.0/0", "::/0").OK()

	const set = "the-longest_set_name_000"
	// "use" makes something refer to the sets, and "used" sees that it still does.
	for format, functions := range map[string]string{
		"nft": `load() { "$tool" -f "$1"; }
has() { "$tool" get element inet ipf "${set}_$1" "{ $2 }" >/dev/null 2>&1; }
use() { "$tool" "add chain inet ipf input { type filter hook input priority -10; }; add rule inet ipf input ip saddr @${set}_v4 drop; add rule inet ipf input ip6 saddr @${set}_v6 drop"; }
used() { "$tool" list chain inet ipf input | grep -q "@${set}_v4"; }`,
		"ipset": `load() { "$tool" restore -file "$1"; }
has() { "$tool" -q test "${set}_$1" "$2"; }
use() { "$tool" create user list:set; "$tool" add user "${set}_v4"; }
used() { "$tool" save user | grep -q "${set}_v4$"; }`,
	} {
		t.Run(format, func(t *testing.T) {
			file := func(app string) string { return exportFile(t, n, "--app", app, "--format", format, "--set-name", set) }
			inNamespace(t, fmt.Sprintf("tool='%s' set='%s' empty='%s' small='%s' large='%s' all='%s'\n%s\n",
				needTool(t, format), set, file("empty"), file("small"), file("large"), file("all"), functions)+`
lacks() { if has "$@"; then exit 1; fi; }
load "$empty"; use; load "$empty"
lacks v4 10.0.0.0
load "$large"
has v4 10.2.34.222
load "$small"; load "$small"
lacks v4 10.2.34.222; has v4 255.255.255.255; has v6 2001:db8::2; lacks v6 2001:db8::1
load "$all"; load "$all"
has v4 10.0.0.1; has v4 203.0.113.7; has v6 2001:db8::1; lacks v6 ::ffff:10.0.0.1
load "$empty"
lacks v4 10.0.0.0; lacks v6 2001:db8::2
used`)
		})
	}
}

// A port that Docker publishes is a translation of addresses, and then forwarding.
func TestTheManualsChainCoversForwardedPorts(t *testing.T) {
	t.Parallel()
	chain := regexp.MustCompile("(?s)```\n(table inet ipf .*?)```").FindStringSubmatch(shippedFile(t, "../docs/reference/export.md"))[1]
	n := harness.StartNode(t)
	n.Ctl("deny", "192.0.2.66", "127.0.0.0/8").OK()
	main := writeTemp(t, "nginx.conf", nginxMain+writeTemp(t, "site.conf", "server { listen 80; return 200; }")+";\n}\n")
	inNamespace(t, fmt.Sprintf("nft='%s' nginx='%s' main='%s' sets='%s' chain='%s'",
		needTool(t, "nft"), needTool(t, "nginx"), main, exportFile(t, n, "--format", "nft"), writeTemp(t, "chain.nft", chain))+`
await() { for try in $(seq 200); do if "$@"; then return; fi; sleep 0.2; done; exit 1; }
apart() { test "$(readlink /proc/$1/ns/net)" != "$(readlink /proc/$$/ns/net)"; }
inside() { pid=$1; shift; nsenter -t "$pid" -n "$@"; }
unshare -n "$nginx" -e stderr -p "$(dirname "$main")" -c "$main" & container=$!
unshare -n sleep 300 & world=$!
trap 'kill $container $world' EXIT
await apart $container; await apart $world
ip link add docker0 type veth peer name eth0 netns $container; ip link add wan type veth peer name eth0 netns $world
ip addr add 172.17.0.1/24 dev docker0; ip addr add 192.0.2.1/24 dev wan
for link in lo docker0 wan; do ip link set $link up; done
inside $container sh -ec 'ip addr add 172.17.0.2/24 dev eth0; ip link set eth0 up; ip route add default via 172.17.0.1'
inside $world sh -ec 'ip addr add 192.0.2.7/24 dev eth0; ip addr add 192.0.2.66/24 dev eth0; ip link set eth0 up'
echo 1 > /proc/sys/net/ipv4/ip_forward
"$nft" 'add table ip nat; add chain ip nat published { type nat hook prerouting priority -100; }; add rule ip nat published tcp dport 8080 dnat to 172.17.0.2:80'
reaches() { inside $world curl -sf --noproxy '*' --max-time 2 --interface "$1" http://192.0.2.1:8080/; }
await reaches 192.0.2.66
"$nft" -f "$sets"; "$nft" -f "$chain"
await reaches 192.0.2.7
if reaches 192.0.2.66; then exit 1; fi
# Loopback, and a listed host that this one calls, still answer: both refuse the connection.
for host in 127.0.0.1 192.0.2.66; do curl -s --noproxy '*' --max-time 20 http://$host:1/ || test $? = 7; done`)
}
