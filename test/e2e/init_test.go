//go:build e2e

package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

// TestInitOnThreeHosts follows what "ipf-node init" prints. Each host is a network
// namespace and a folder, and the reader's shell is on a bridge between them.
func TestInitOnThreeHosts(t *testing.T) {
	t.Parallel()
	needTool(t, "curl")
	sh := startReadersShell(t)
	await := func(command, wantCode, pattern string) (output string) {
		t.Helper()
		harness.Eventually(t, command, func() error {
			var code string
			if output, code = sh.run(command); code != wantCode || !regexp.MustCompile(pattern).MatchString(output) {
				return fmt.Errorf("want exit code %s and %q, got %s and:\n%s", wantCode, pattern, code, output)
			}
			return nil
		})
		return output
	}
	await("ip link add lan up type bridge && ip addr add 10.0.0.100/24 dev lan", "0", "")

	printed := await("ipf-node init 10.0.0.1 10.0.0.2 10.0.0.3", "0", "")
	starts := regexp.MustCompile(`Copy (\S+) to (\S+), and there run:\n(.*)`).FindAllStringSubmatch(printed, -1)
	_, last, _ := strings.Cut(printed, "Then, from this folder:\n")
	if len(starts) != 3 || last == "" {
		t.Fatalf("want a step for each host, and a last one, in:\n%s", printed)
	}
	for _, step := range starts {
		file, host, command := step[1], step[2], step[3]
		network := fmt.Sprintf("ip link add eth0 type veth peer name %s netns $$; ip addr add %[1]s/24 dev eth0; ip link set eth0 up; ip link set lo up", host)
		await(fmt.Sprintf(`mkdir %s && cp %s %[1]s && { (cd %[1]s; unshare --net sh -ec "%[3]s; %s") >%[1]s.log 2>&1 & }`, host, file, network, command), "0", "")
		await("ip link set "+host+" master lan up", "0", "")
	}
	await(last, "0", `(?s)( ready\n.*){3}`)

	await("ipfctl deny 10.0.0.100", "0", "")
	await("curl -s http://10.0.0.3:7080/", "0", "Access denied")
	await(`curl -s --cacert "$IPF_CA_FILE" https://10.0.0.2:7090/readyz`, "0", `"ready"`)
	await("ipf-node healthcheck --env-file ipf-cluster/10.0.0.2.env", "0", "ready")
	await("curl -s http://10.0.0.2:7090/readyz", "0", "HTTP request to an HTTPS server")
	await("ipfctl --tls=false rule list", "3", `needs --tls.*"ipf-node ca"`)
}
