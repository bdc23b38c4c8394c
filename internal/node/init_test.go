package node

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func runMain(t *testing.T, wantCode int, line string) string {
	t.Helper()
	var out strings.Builder
	if code := Main(t.Context(), strings.Fields(line), &out, &out); code != wantCode {
		t.Fatalf("%s: got exit code %d, want %d, and: %s", line, code, wantCode, &out)
	}
	return out.String()
}

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestInit(t *testing.T) {
	t.Chdir(t.TempDir())
	said := runMain(t, exitOK, "init 192.0.2.1,192.0.2.2 [2001:db8::3]")
	paths, _ := filepath.Glob("ipf-cluster/*")
	for _, path := range append(paths, "ipf-cluster") {
		if info, err := os.Stat(path); err != nil || info.Mode()&0o077 != 0 {
			t.Errorf("%s is open to others (%v)", path, err)
		}
	}
	secret, token := readText(t, "ipf-cluster/cluster.secret"), readText(t, "ipf-cluster/admin.token")
	for host, file := range map[string]string{"192.0.2.2": "ipf-cluster/192.0.2.2.env", "2001:db8::3": "ipf-cluster/2001_db8__3.env"} {
		c := mustConfigure(t, "--env-file "+file)
		if cc := c.cluster; cc.Advertise != host || cc.Expect != 3 || len(cc.Seeds) != 3 || cc.Secret+"\n" != secret || c.adminToken+"\n" != token {
			t.Errorf("%s gives %+v", file, cc)
		}
		if strings.Contains(said, c.cluster.Secret) || strings.Contains(said, c.adminToken) || !strings.Contains(said, file) {
			t.Errorf("want %s and no secret in:\n%s", file, said)
		}
		if got, err := packagedSecret(file); got != c.cluster.Secret || err != nil {
			t.Errorf("as a service's settings, %s gives another secret (%v)", file, err)
		}
		if got := runMain(t, exitOK, "ca --env-file "+file); got != readText(t, "ipf-cluster/ca.pem") {
			t.Errorf("%s gives another CA:\n%s", file, got)
		}
	}

	if said := runMain(t, exitFailed, "init"); !strings.Contains(said, "exists already") || readText(t, "ipf-cluster/cluster.secret") != secret {
		t.Errorf("a second init says %q, or has overwritten the secret", said)
	}
	runMain(t, exitOK, "init --dir second")
	if got := mustConfigure(t, "--env-file second/secrets.env").cluster.Secret + "\n"; got == secret || got != readText(t, "second/cluster.secret") {
		t.Error("want a new secret, and the same in both files")
	}
}

func TestInitRefusesBadHosts(t *testing.T) {
	t.Chdir(t.TempDir())
	for args, want := range map[string]string{
		"a:7093": "no port", "0.0.0.0": "can reach", "10.0.0.300": "can reach", "3": "can reach", "*.a": "can reach",
		"../a": "can reach", "a;b": "can reach", "fe80::1%eth0": "can reach",
		"a A.": "twice", "10.0.0.1 127.0.0.1": "only one is on loopback", "a b c d e f": "at most 5", "--dir=": "empty", "--bind a": "unknown flag",
	} {
		if said := runMain(t, exitInvalid, "init "+args); !strings.Contains(said, want) {
			t.Errorf("%s: got %q, want %q", args, said, want)
		}
	}
	if left, _ := filepath.Glob("*"); len(left) > 0 {
		t.Errorf("it wrote %q", left)
	}
}

func TestEnvFile(t *testing.T) {
	t.Chdir(t.TempDir())
	write := func(text string) {
		if err := os.WriteFile("node.env", []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("\ufeff# a=b\r\n\r\nIPF_NAME = 'file'\r\nIPF_DATA_DIR=\"my data\"\r\n")
	var names []string
	for _, line := range []string{"IPF_ENV_FILE=node.env", "IPF_NAME=variable --env-file node.env", "IPF_NAME=variable --env-file node.env --name flag"} {
		c := mustConfigure(t, line)
		if names = append(names, c.cluster.Name); c.cluster.DataDir != "my data" {
			t.Errorf("%s: the data folder is %q", line, c.cluster.DataDir)
		}
	}
	if want := []string{"file", "variable", "flag"}; !slices.Equal(names, want) {
		t.Errorf("got the names %q, want %q", names, want)
	}
	if said := runMain(t, exitInvalid, "ca --env-file node.env"); !strings.Contains(said, "needs the cluster's secret") {
		t.Errorf("with no secret, ca says %q", said)
	}

	// A node that skipped such a line might found a cluster of its own.
	for _, line := range []string{"export IPF_CLUSTER_SECRET=hunter2", "hunter2", "IPF_CLUSTER_SECRET: hunter2"} {
		write("IPF_NAME=a\n" + line)
		if _, err := configure("--env-file node.env"); err == nil || !strings.Contains(err.Error(), "line 2") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want the line's number and no secret", line, err)
		}
	}
}
