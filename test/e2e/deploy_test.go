//go:build e2e

package e2e

import (
	"crypto/rand"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/test/harness"
)

const (
	deployVersion  = "v1.2.0-rc1-3-gabc123"
	deployPlatform = runtime.GOOS + "_" + runtime.GOARCH
)

// TestDeploy makes everything that can be installed from one clone, deletes the
// clone, and runs each.
func TestDeploy(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the packages are for Linux")
	}
	needTool(t, "make")
	needTool(t, "dpkg-deb")
	clone, prefix, dist := cloneSources(t), t.TempDir(), filepath.Join(t.TempDir(), "dist")
	runMake := func(t *testing.T, args ...string) {
		mustRun(t, "make", append(args, "-C", clone, "VERSION="+deployVersion)...)
	}
	runMake(t, "install", "dist", "PREFIX="+prefix, "PLATFORMS="+deployPlatform)
	mustRun(t, "mv", filepath.Join(clone, "dist"), dist)

	t.Run("compose", func(t *testing.T) {
		needTool(t, "docker")
		project := "ipf-e2e-" + strings.ToLower(rand.Text()[:10])
		runMake(t, "image", "IMAGE="+project)
		t.Cleanup(func() { mustRun(t, "docker", "image", "rm", project) })
		testCompose(t, project)
	})
	if err := os.RemoveAll(clone); err != nil {
		t.Fatal(err)
	}

	t.Run("make install", func(t *testing.T) { wantFiltering(t, filepath.Join(prefix, "bin"), t.TempDir()) })
	t.Run("archive", func(t *testing.T) {
		name, dir := "ipf_"+deployVersion[1:]+"_"+deployPlatform, t.TempDir()
		wantText(t, mustRun(t, "env", "-C", dist, "LC_ALL=C", "sha256sum", "-c", "SHA256SUMS"), name+".tar.gz: OK", ".deb: OK")
		mustRun(t, "tar", "-C", dir, "-xzf", filepath.Join(dist, name+".tar.gz"))
		wantFiltering(t, filepath.Join(dir, name), t.TempDir())
		wantLinksToWork(t, filepath.Join(dir, name))
	})
	t.Run("deb", func(t *testing.T) { testDeb(t, filepath.Join(dist, "ipf_1.2.0~rc1+3.gabc123_"+runtime.GOARCH+".deb")) })
}

// cloneSources commits the working tree, uncommitted changes included, to a repository
// of the test's own, and returns a clone of its URL.
func cloneSources(t *testing.T) (clone string) {
	git, origin, clone := needTool(t, "git"), t.TempDir(), t.TempDir()
	mustRun(t, git, "init", "--bare", origin)
	for _, args := range [][]string{{"add", "--all"}, {"commit", "--no-verify", "--no-gpg-sign", "--message=Sources"}} {
		mustRun(t, git, append([]string{"-C", "../..", "--git-dir", origin, "--work-tree", ".",
			"-c", "user.name=Test", "-c", "user.email=test@example.com"}, args...)...)
	}
	mustRun(t, git, "clone", "file://"+origin, clone)
	return clone
}

// testDeb takes the package through its life in an empty root. The machine's own
// packages, users and services are not touched.
func testDeb(t *testing.T, deb string) {
	needTool(t, "systemd-sysusers")
	root := t.TempDir()
	in := func(path string) string { return filepath.Join(root, path) }
	dpkg := func(args ...string) {
		mustRun(t, needTool(t, "fakeroot"), append([]string{"dpkg", "--root", root, "--log", in("dpkg.log"),
			"--force-script-chrootless,depends,bad-path"}, args...)...)
	}
	mustRun(t, "mkdir", "-p", in("var/lib/dpkg/updates"), in("var/lib/dpkg/info"))
	dpkg("--install", deb)

	settings := in("etc/ipf/ipf-node.env")
	wantText(t, mustRun(t, "cat", in("etc/passwd")), "ipf:x:", ":/var/lib/ipf:")
	wantText(t, mustRun(t, "stat", "-c", "mode %a", settings), "mode 600")
	wantText(t, mustRun(t, "cat", in("usr/share/bash-completion/completions/ipfctl")), "__start_ipfctl")
	wantText(t, mustRun(t, "cat", in("etc/ipf/tail-example.env")), "#LOGS=")
	wantText(t, mustRun(t, "cat", in("etc/ipf/firewall.env")), "#OPTIONS=")
	t.Run("units", func(t *testing.T) { testUnits(t, root) })
	t.Run("scripts", func(t *testing.T) { testMaintainerScripts(t, in("var/lib/dpkg/info")) })
	wantFiltering(t, in("usr/bin"), in("var/lib/ipf"))
	wantLinksToWork(t, in("usr/share/doc/ipf"))
	testPackagedHost(t, root)

	if err := os.WriteFile(settings, []byte("IPF_NAME=edited\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	dpkg("--install", deb)
	dpkg("--remove", "ipf")
	wantText(t, mustRun(t, "cat", settings), "IPF_NAME=edited")
	wants := in("etc/systemd/system/multi-user.target.wants")
	reader, firewall := wants+"/ipf-tail@web.service", wants+"/ipf-firewall.service"
	mustRun(t, "mkdir", "-p", wants)
	mustRun(t, "ln", "-s", "/lib/systemd/system/ipf-tail@.service", reader)
	mustRun(t, "ln", "-s", "/lib/systemd/system/ipf-firewall.service", firewall)
	dpkg("--purge", "ipf")
	for path, want := range map[string]bool{
		in("usr/bin/ipf-node"): false, settings: false, in("etc/ipf/firewall.env"): false, reader: false, firewall: false, in("var/lib/ipf/raft.db"): true,
	} {
		if _, err := os.Lstat(path); (err == nil) != want {
			t.Errorf("after a purge, %s exists: %t, want %t", path, err == nil, want)
		}
	}
}

// wantFiltering has the programs in bin deny an address in front of a backend.
func wantFiltering(t *testing.T, bin, dataDir string) {
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "backend") }))
	defer backend.Close()
	proxy, grpc, cert := harness.ReserveAddr(t), harness.ReserveAddr(t), certtest.Write(t, "node.example.com")
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(bin, name), args...)
		cmd.Dir = t.TempDir()
		return cmd
	}
	env := []string{
		"IPF_DATA_DIR=" + dataDir, "IPF_UPSTREAM=" + backend.URL, "IPF_PROXY_ADDR=" + proxy, "IPF_CHECK_ADDR=off",
		"IPF_ADMIN_ADDR=" + harness.ReserveAddr(t), "IPF_GRPC_ADDR=" + grpc, "IPF_ADDR=" + grpc,
		"IPF_MANAGEMENT_CERT=" + cert.Cert, "IPF_MANAGEMENT_KEY=" + cert.Key, "IPF_CA_FILE=" + cert.Cert,
	}
	wantText(t, mustRun(t, filepath.Join(bin, "ipf-node"), "--version"), deployVersion)
	start := command("ipf-node")
	start.Env = env
	node := harness.StartProcess(t, "ipf-node", start)
	harness.Eventually(t, "the health check", func() error {
		_, err := runWith(env, command("ipf-node", "healthcheck"))
		return err
	})
	if _, err := runWith(env, command("ipfctl", "deny", "203.0.113.0/24")); err != nil {
		t.Fatal(err)
	}
	if a := harness.Get(t.Context(), "http://"+proxy, "X-Forwarded-For", "203.0.113.7"); a.Status != http.StatusForbidden {
		t.Errorf("a denied client got %s", a)
	}
	if a := harness.Get(t.Context(), "http://"+proxy, "X-Forwarded-For", "198.51.100.7"); a.Body != "backend" {
		t.Errorf("another client got %s", a)
	}
	node.Stop()
	if _, err := runWith(env, command("ipf-node", "healthcheck")); err == nil {
		t.Error("the health check passes with the node stopped")
	}
}
