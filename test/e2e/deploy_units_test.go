//go:build e2e

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// testUnits has systemd check the units of a package that is installed in root.
func testUnits(t *testing.T, root string) {
	analyze := needTool(t, "systemd-analyze")
	for _, name := range []string{"ipf-node.service", "ipf-tail@.service", "ipf-tail-ssh.service"} {
		installed := filepath.Join(root, "lib/systemd/system", name)
		unit := writeTemp(t, name, strings.Replace(mustRun(t, "cat", installed), "ExecStart=ipf", "ExecStart="+root+"/usr/bin/ipf", 1))
		if out := mustRun(t, analyze, "verify", unit); strings.Contains(out, "ipf-") {
			t.Errorf("systemd-analyze verify: %s", out)
		}
		mustRun(t, analyze, "security", "--offline=true", "--threshold=20", installed)
	}
}

// These stand for the programs that the package's scripts call. The node is not running, and two readers are.
var serviceTools = map[string]string{
	"systemd-sysusers":   "",
	"deb-systemd-invoke": `echo "$@"`,
	"systemctl": `case "$*" in
*is-active*) exit 3 ;;
list-units*) printf '%s loaded active running ipf log reader\n' ipf-tail-ssh.service ipf-tail@web.service ;;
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
		"postinst configure 1.0": "restart ipf-tail-ssh.service\nrestart ipf-tail@web.service",
		"prerm upgrade 2.0":      "",
		"prerm remove":           "stop ipf-tail@*.service ipf-tail-ssh.service ipf-node.service",
	} {
		cmd := exec.Command(needNamespace(t), "--mount", "sh", "-ec", `mount -t tmpfs none /run; mkdir -p /run/systemd/system; "$0"/ipf.`+call, dir)
		if got, err := runWith([]string{"PATH=" + tools + ":" + os.Getenv("PATH")}, cmd); err != nil || got != want {
			t.Errorf("%s: got %q and the error %v, want %q", call, got, err, want)
		}
	}
}
