package node

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/auth/managementca"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

const initUsage = `Write a new cluster's secrets and settings to a new folder, and say what to do next.

Usage:
  ipf-node init [--dir FOLDER] [HOST...]

Each HOST is the address or name at which the other nodes reach one of the first voters.
With none, only the secrets are written, as Compose and Kubernetes need them.

Examples:
  ipf-node init 10.0.0.1 10.0.0.2 10.0.0.3
  ipf-node init 127.0.0.1 127.0.0.2 127.0.0.3   # to try a cluster on one Linux machine

Flags:
%s`

// The files that init writes, beside each host's settings and the tokenFile.
const (
	secretFile    = "cluster.secret"
	caFile        = "ca.pem"
	variablesFile = "secrets.env" // if there are no hosts
)

// A newCluster is what "ipf-node init" was asked for.
type newCluster struct {
	dir   string
	hosts []string
}

// initCluster is "ipf-node init".
func initCluster(args []string, stdout, stderr io.Writer) int {
	var c newCluster
	set := pflag.NewFlagSet("init", pflag.ContinueOnError)
	set.SetOutput(io.Discard)
	set.StringVar(&c.dir, "dir", "ipf-cluster", "the `FOLDER` to make")
	err := set.Parse(args)
	if errors.Is(err, pflag.ErrHelp) {
		fmt.Fprintf(stdout, initUsage, set.FlagUsages())
		return exitOK
	}
	if err == nil {
		c.hosts, err = parseFounders(set.Args())
	}
	if err == nil && c.dir == "" {
		err = errors.New("--dir is empty")
	}
	if err != nil {
		return fail(stderr, exitInvalid, fmt.Errorf("%w\nRun ipf-node init --help for an example", err))
	}
	if err := c.write(); err != nil {
		return fail(stderr, exitFailed, err)
	}
	c.printSteps(stdout)
	return exitOK
}

// parseFounders reads the hosts of a new cluster's voters.
func parseFounders(args []string) (hosts []string, _ error) {
	for _, text := range splitList(strings.Split(strings.Join(args, ","), ",")) {
		host, ok := certifiable(text)
		_, port, _ := splitAddress(text)
		_, err := netip.ParseAddr(host)
		mistypedAddr := err != nil && strings.Trim(host, "0123456789.") == ""
		switch {
		case !ok, port != "", mistypedAddr, strings.ContainsAny(text, "*%"):
			return nil, errs.BadValue("host", text, "want an address or name that the other nodes can reach, with no port")
		case slices.Contains(hosts, host):
			return nil, errs.BadValue("host", text, "it is given twice")
		case len(hosts) > 0 && isLoopback(host) != isLoopback(hosts[0]):
			return nil, fmt.Errorf("%s and %s cannot reach each other: only one is on loopback", hosts[0], host)
		case len(hosts) == cluster.MaxVoters:
			return nil, fmt.Errorf("a cluster is founded by at most %d voters; add further nodes once it runs", cluster.MaxVoters)
		}
		hosts = append(hosts, host)
	}
	return hosts, nil
}

func isLoopback(host string) bool {
	addr, _ := netip.ParseAddr(host)
	return addr.IsLoopback() || host == "localhost"
}

// write makes the folder and all of its files, or nothing.
func (c newCluster) write() error {
	secret, token := strings.ToLower(rand.Text()+rand.Text()), auth.NewSecret()
	ca, err := managementca.New(secret)
	if err != nil {
		return err
	}
	files := map[string]string{secretFile: secret + "\n", tokenFile: token + "\n", caFile: string(ca.PEM())}
	dir, err := filepath.Abs(c.dir)
	if err != nil {
		return err
	}
	secrets := fmt.Sprintf("IPF_CLUSTER_SECRET=%s\nIPF_ADMIN_TOKEN=%s\n", secret, token)
	for _, host := range c.hosts {
		files[settingsFile(host)] = c.settings(host, dir) + secrets
	}
	if len(c.hosts) == 0 {
		files[variablesFile] = secrets
	}

	if err := os.Mkdir(c.dir, 0o700); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists already, and may hold a cluster's only secrets; nothing was changed. Name a new folder with --dir", c.dir)
	} else if err != nil {
		return err
	}
	for name, text := range files {
		if err := textfile.WriteSecret(filepath.Join(c.dir, name), strings.TrimSuffix(text, "\n")); err != nil {
			return errors.Join(err, os.RemoveAll(c.dir))
		}
	}
	return nil
}

// settingsFile names a host's file. It has no colon, which scp would take for the end of a host.
func settingsFile(host string) string { return strings.ReplaceAll(host, ":", "_") + ".env" }

// settings returns a host's file, up to the secrets.
func (c newCluster) settings(host, dir string) string {
	own := "IPF_BIND=" + host
	if isLoopback(host) { // the nodes share one machine
		own += fmt.Sprintf("\nIPF_NAME=%s\nIPF_DATA_DIR=%s", host, filepath.Join(dir, host+".data"))
	}
	return fmt.Sprintf(`# Settings of one node, for "ipf-node --env-file" or as %s.
# Every flag in "ipf-node --help" is a variable. Keep this file's mode 0600.
%s

# To filter a site:
#IPF_PROXY_ADDR=:80
#IPF_HTTPS_ADDR=:443
#IPF_UPSTREAM=http://127.0.0.1:3000

# The same on every node.
IPF_JOIN=%s
IPF_BOOTSTRAP_EXPECT=%d
`, packagedSettings, own, strings.Join(c.hosts, ","), len(c.hosts))
}

func (c newCluster) printSteps(out io.Writer) {
	path := func(name string) string { return parse.ShellQuote(filepath.Join(c.dir, name)) }
	step := func(text string, commands ...string) {
		fmt.Fprintf(out, "\n%s\n  %s\n", text, strings.Join(commands, "\n  "))
	}
	fmt.Fprintf(out, "Wrote a new cluster's secrets to %s. Keep that folder private: whoever can read it controls the cluster.\n", c.dir)
	if len(c.hosts) == 0 {
		step("For Compose, put them beside compose.yaml:", "cp -i "+path(variablesFile)+" deploy/docker/.env")
		step("For Kubernetes, make the Secret that deploy/kubernetes/ipf.yaml needs:",
			"kubectl create secret generic ipf --from-file=cluster-secret="+path(secretFile)+" --from-file=admin-token="+path(tokenFile))
		step("For hosts of your own, name them, and each gets a file of settings:", commandFor("ipf-node")+" init --dir NEW-FOLDER HOST1 HOST2 HOST3")
		return
	}

	if len(c.hosts) == 2 {
		fmt.Fprintln(out, "Note: two voters survive the loss of neither. Three survive the loss of one.")
	}
	if slices.ContainsFunc(c.hosts, isName) {
		fmt.Fprintln(out, "Note: on its own host, each name must resolve to the address that the others use, not to 127.0.1.1.")
	}
	for _, host := range c.hosts {
		if file := settingsFile(host); isLoopback(host) {
			step("Start "+host+" from this folder, in a terminal of its own:", commandFor("ipf-node")+" --env-file "+path(file))
		} else {
			step(fmt.Sprintf("Copy %s to %s, and there run:", path(file), host), "ipf-node --env-file "+file)
		}
	}
	if !isLoopback(c.hosts[0]) {
		step("On a host with the Debian package, run this instead, with the name of its file:",
			"sudo install -m 600 FILE "+packagedSettings+" && sudo systemctl enable --now ipf-node")
	}
	step("Then, from this folder:",
		fmt.Sprintf("export IPF_ADDR=%s IPF_CA_FILE=%s IPF_TOKEN_FILE=%s", strings.Join(c.hosts, ","), path(caFile), path(tokenFile)),
		commandFor("ipfctl")+" cluster status")
}

func isName(host string) bool {
	_, err := netip.ParseAddr(host)
	return err != nil
}
