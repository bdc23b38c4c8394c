//go:build e2e

package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/certfile/certtest"
)

// wantLinksToWork follows the links between the files of an installed manual.
func wantLinksToWork(t *testing.T, manual string) {
	pages, _ := fs.Glob(os.DirFS(manual), "docs/*.md")
	links := 0
	for _, page := range append(pages, "README.md") {
		for _, m := range regexp.MustCompile(`\]\(([^)#:]+)[)#]`).FindAllStringSubmatch(mustRun(t, "cat", filepath.Join(manual, page)), -1) {
			if _, err := os.Stat(filepath.Join(manual, filepath.Dir(page), m[1])); err != nil {
				t.Errorf("%s links to %s, which is not installed", page, m[1])
			}
			links++
		}
	}
	if links < 100 {
		t.Errorf("found only %d links", links)
	}
}

// testPackagedHost turns on the cluster settings of a package that is installed in root, on
// a host of its own. The shipped nginx file and a bare ipfctl must work as they are.
func testPackagedHost(t *testing.T, root string) {
	cert := certtest.Write(t, "node.example.com")
	for name, tls := range map[string][]string{
		"management on loopback": nil,
		"management with TLS":    {"#IPF_ADMIN_ADDR", "##", "#IPF_GRPC_ADDR", "##", "#IPF_MANAGEMENT_CERT=/etc/ipf/node.crt", "IPF_MANAGEMENT_CERT=" + cert.Cert, "#IPF_MANAGEMENT_KEY=/etc/ipf/node.key", "IPF_MANAGEMENT_KEY=" + cert.Key},
	} {
		t.Run(name, func(t *testing.T) {
			settings := shippedFile(t, "systemd/ipf-node.env", append(tls, "#IPF_BIND", "IPF_BIND", "#IPF_ADMIN_ADDR", "IPF_ADMIN_ADDR", "#IPF_GRPC_ADDR", "IPF_GRPC_ADDR",
				"#IPF_CLUSTER_SECRET=", "IPF_CLUSTER_SECRET="+strings.Repeat("5", 64), "#IPF_ADMIN_TOKEN=", "IPF_ADMIN_TOKEN="+strings.Repeat("a", 64))...)
			if err := os.WriteFile(filepath.Join(root, "etc/ipf/ipf-node.env"), []byte(settings), 0o600); err != nil {
				t.Fatal(err)
			}
			main := writeTemp(t, "nginx.conf", nginxMain+filepath.Join(root, "usr/share/doc/ipf/deploy/nginx/ipf.conf")+";\nserver { listen 3000; return 200; }\n}\n")
			inNamespace(t, fmt.Sprintf("root='%s' nginx='%s' main='%s' work='%s'", root, needTool(t, "nginx"), main, t.TempDir())+`
ip link set lo up; ip addr add 10.0.0.1/32 dev lo; ip addr add 192.0.2.7/32 dev lo
(set -a; . "$root/etc/ipf/ipf-node.env"; exec "$root/usr/bin/ipf-node" --data-dir "$work/data") & node=$!
"$nginx" -e stderr -p "$work" -c "$main" & front=$!
trap 'kill $node $front' EXIT
ipfctl() { env -i "$(command -v chroot)" "$root" /usr/bin/ipfctl "$@"; }
status() { curl -s -o /dev/null -w '%{http_code}' --noproxy '*' --interface 192.0.2.7 -H 'Host: shop.example.com' http://10.0.0.1/; }
await() { for try in $(seq 200); do if "$@"; then return; fi; sleep 0.2; done; exit 1; }
answers() { test "$(status)" = "$1"; }
await ipfctl app create shop.example.com --host shop.example.com
await answers 200
ipfctl deny 192.0.2.7
answers 403
if ipfctl --addr 127.0.0.1 rule list; then exit 1; fi`)
		})
	}
}
