//go:build e2e

package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
)

func TestManualLinks(t *testing.T) {
	t.Parallel()
	wantLinksToWork(t, "../..")
}

// wantLinksToWork follows the links of a manual, installed or not, to their files and
// headings. The index must list every page.
func wantLinksToWork(t *testing.T, manual string) {
	const index = "docs/README.md"
	files := os.DirFS(manual)
	pages, _ := fs.Glob(files, "*.md")
	unlisted := map[string]bool{}
	if err := fs.WalkDir(files, "docs", func(page string, _ fs.DirEntry, err error) error {
		if path.Ext(page) == ".md" {
			pages = append(pages, page)
			unlisted[page] = page != index
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	links := 0
	for _, page := range pages {
		for _, m := range regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(prose(t, files, page), -1) {
			target, anchor := page, m[2]
			if m[1] != "" {
				target = path.Join(path.Dir(page), m[1])
			}
			if _, err := fs.Stat(files, target); err != nil {
				t.Errorf("%s links to %s, which is missing", page, target)
			} else if anchor != "" && path.Ext(target) == ".md" && !slices.Contains(anchors(prose(t, files, target)), anchor) {
				t.Errorf("%s links to #%s, which is no heading of %s", page, anchor, target)
			}
			if page == index {
				delete(unlisted, target)
			}
			links++
		}
	}
	if links < 100 {
		t.Errorf("found only %d links", links)
	}
	for page, missing := range unlisted {
		if missing {
			t.Errorf("%s does not list %s", index, page)
		}
	}
}

// prose returns a page without its code blocks.
func prose(t *testing.T, files fs.FS, page string) string {
	text, err := fs.ReadFile(files, page)
	if err != nil {
		t.Fatal(err)
	}
	return regexp.MustCompile("(?s)```.*?```").ReplaceAllString(string(text), "")
}

// anchors returns the names that GitHub gives to a page's headings.
func anchors(text string) (names []string) {
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	for _, m := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(text, -1) {
		names = append(names, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-"))
	}
	return names
}

// testPackagedHost turns on the cluster settings of a package that is installed in root, on
// a host of its own. The shipped nginx file and a bare ipfctl must work as they are.
func testPackagedHost(t *testing.T, root string) {
	cert := certtest.Write(t, "node.example.com")
	for name, tls := range map[string][]string{
		"management on loopback": nil,
		"its own certificate":    {"#IPF_ADMIN_ADDR", "##", "#IPF_GRPC_ADDR", "##"},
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
