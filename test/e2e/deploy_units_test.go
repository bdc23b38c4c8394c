//go:build e2e

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

// testUnits has systemd check the units of a package that is installed in root.
func testUnits(t *testing.T, root string) {
	analyze := needTool(t, "systemd-analyze")
	for _, name := range []string{"ipf-node.service", "ipf-firewall.service", "ipf-tail@.service", "ipf-tail-ssh.service"} {
		installed := filepath.Join(root, "lib/systemd/system", name)
		unit := writeTemp(t, name, strings.Replace(mustRun(t, "cat", installed), "ExecStart=ipf", "ExecStart="+root+"/usr/bin/ipf", 1))
		if out := mustRun(t, analyze, "verify", unit); strings.Contains(out, "ipf-") {
			t.Errorf("systemd-analyze verify: %s", out)
		}
		mustRun(t, analyze, "security", "--offline=true", "--threshold=20", installed)
	}
}

// These stand for the programs that the package's scripts call. The node is not running, and the other services are.
var serviceTools = map[string]string{
	"systemd-sysusers":   "",
	"deb-systemd-invoke": `echo "$@"`,
	"ipfctl":             `echo ipfctl "$@"`,
	"systemctl": `case "$*" in
*is-active*) exit 3 ;;
list-units*) for unit; do case $unit in ipf-*) echo "$unit loaded active running ipf" ;; esac; done | sed 's/[*]/web/' ;;
esac`,
}

// testMaintainerScripts runs the package's scripts, from dir, as on a host that runs systemd.
func testMaintainerScripts(t *testing.T, dir string) {
	tools := t.TempDir()
	for name, script := range serviceTools {
		if err := os.WriteFile(filepath.Join(tools, name), []byte("#!/bin/sh\n"+script+"\n"), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	for call, want := range map[string]string{
		"postinst configure":     "Edit /etc/ipf/ipf-node.env, then run: systemctl enable --now ipf-node",
		"postinst configure 1.0": "restart ipf-firewall.service\nrestart ipf-tail@web.service\nrestart ipf-tail-ssh.service",
		"prerm upgrade 2.0":      "",
		"prerm remove":           "stop ipf-firewall.service ipf-tail@*.service ipf-tail-ssh.service ipf-node.service\nipfctl firewall --remove",
	} {
		cmd := exec.Command(needNamespace(t), "--mount", "--net", "sh", "-ec", `mount -t tmpfs none /run; mkdir -p /run/systemd/system; "$0"/ipf.`+call, dir)
		if got, err := runWith([]string{"PATH=" + tools + ":" + os.Getenv("PATH")}, cmd); err != nil || got != want {
			t.Errorf("%s: got %q and the error %v, want %q", call, got, err, want)
		}
	}
}

// The firewall's unit runs its command as a user with one capability, and with the example's flags.
func TestFirewall_AsItsUnitRunsIt(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	h.ban(intruder + " 1h")
	h.ctl("deny %s", neighbour)
	dir := filepath.Dir(writeTemp(t, "firewall.token", h.token))
	mustRun(t, "cp", harness.Binary(t, "ipfctl"), dir)
	mustRun(t, "chmod", "-R", "a+rX", filepath.Dir(dir))
	setting := func(file, name string) string {
		return regexp.MustCompile(`(?m)^#?` + name + `=(.*)`).FindStringSubmatch(shippedFile(t, "systemd/"+file))[1]
	}
	capability := "=-all,+" + strings.ToLower(strings.TrimPrefix(setting("ipf-firewall.service", "AmbientCapabilities"), "CAP_"))
	cmd := h.Command(needTool(t, "setpriv"), "--reuid=65534", "--regid=65534", "--clear-groups", "--no-new-privs",
		"--bounding-set"+capability, "--inh-caps"+capability, "--ambient-caps"+capability,
		"sh", "-c", "OPTIONS="+setting("firewall.env", "OPTIONS")+"; exec "+setting("ipf-firewall.service", "ExecStart"))
	cmd.Env = []string{"PATH=" + dir + ":" + os.Getenv("PATH"), "CREDENTIALS_DIRECTORY=" + dir, "IPF_ADDR=" + h.c.Nodes[0].Addr(harness.GRPC)}
	service := harness.StartProcess(t, "ipf-firewall", cmd)
	service.WaitLog("now drops packets")
	service.Stop()

	h.sink = h.network.NewSink(h.Host, 443)
	h.wantDropped(intruder)
	h.wantPassed(neighbour)
}
