package node

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// welcome prints commands to try, if this is a lone node on loopback, where
// they work as printed.
func (c *config) welcome(out io.Writer, state *policy.State, servers []*server) {
	addrs := map[string]netip.AddrPort{}
	for _, s := range servers {
		addrs[s.name], _ = netip.ParseAddrPort(s.listener.Addr().String()) // a TCP address always parses
	}
	if c.cluster.Secret != "" || c.managementCert != nil || !addrs["proxy"].Addr().IsLoopback() || !addrs["grpc"].Addr().IsLoopback() {
		return
	}
	ctl := commandFor("ipfctl")
	if addr := addrs["grpc"].String(); addr != "127.0.0.1:7091" {
		ctl += " --addr " + addr
	}
	token := "the token in " + c.tokenPath()
	if c.adminToken != "" {
		token = "the admin token"
		ctl += " --token TOKEN"
	} else if filepath.Clean(c.cluster.DataDir) != "ipf-data" {
		ctl += " --token-file " + parse.ShellQuote(c.tokenPath())
	}
	fmt.Fprintf(out, `
ipf is running with %d rules. In another terminal, from this folder, try:

  %s deny 203.0.113.0/24 --reason "first rule"
  curl -i -H 'X-Forwarded-For: 203.0.113.7' http://%s/
  %[2]s check 203.0.113.7

`, state.RuleCount(), ctl, addrs["proxy"])
	if addr, on := addrs["admin"]; on {
		fmt.Fprintf(out, "The console is at http://%s/. Sign in with %s.\n\n", addr, token)
	}
}

// commandFor returns how to run "ipfctl" or "ipf-node", going by how this program was run.
func commandFor(program string) string {
	if filepath.Base(os.Args[0]) == "node" && strings.Contains(os.Args[0], "go-build") {
		return "go run ./cmd/" + strings.TrimPrefix(program, "ipf-")
	}
	beside := strings.TrimSuffix(os.Args[0], filepath.Base(os.Args[0])) + program
	if _, err := exec.LookPath(beside); err == nil {
		return parse.ShellQuote(beside)
	}
	return program
}
