// Package node is the program ipf-node: its flags, and the wiring of the
// cluster, the filter and the management service.
package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/pflag"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/version"
)

// Exit codes.
const (
	exitOK      = 0
	exitFailed  = 1
	exitInvalid = 2
)

const usage = `ipf-node stores IP rules in a Raft cluster and enforces them on HTTP traffic.

Usage:
  ipf-node [flags]
  ipf-node init [--dir FOLDER] [HOST...]         write a new cluster's secrets and settings
  ipf-node ca [flags]                            print the CA for "ipfctl --ca-file", given the secret
  ipf-node recover [--data-dir FOLDER] [--yes]   after the loss of a majority for good
  ipf-node convert [--data-dir FOLDER] --log-store bolt|wal
                                                 move a stopped node's log to the other store
  ipf-node healthcheck [flags]                   exit with 0 if the node with these flags is ready

Examples:
  # One durable node on loopback, in front of a backend.
  ipf-node --upstream localhost:3000

  # A cluster of three. This prints what to run on each host.
  ipf-node init 10.0.0.1 10.0.0.2 10.0.0.3

Flags:
%s
Every flag is also a variable: --data-dir is IPF_DATA_DIR. The flag wins.
An ADDRESS is HOST:PORT, or just one of the two, with the other from --bind or
the default; ":PORT" is every interface. Secrets are only variables or files:
  IPF_CLUSTER_SECRET   shared by all nodes, and needed to have more than one
  IPF_ADMIN_TOKEN      the cluster's first admin token
`

// Main runs a node until ctx ends, and returns the exit code.
func Main(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	if len(args) > 0 && args[0] == "init" {
		return initCluster(args[1:], stdout, stderr)
	}
	var f flags
	set := f.define()
	command, confirmed := "", false
	if len(args) > 0 && slices.Contains([]string{"recover", "convert", "healthcheck", "ca"}, args[0]) {
		command, args = args[0], args[1:]
	}
	if command == "recover" {
		set.BoolVar(&confirmed, "yes", false, "rewrite the data folder")
	}
	err := f.parse(set, args, os.Getenv)
	switch {
	case errors.Is(err, pflag.ErrHelp):
		fmt.Fprintf(stdout, usage, set.FlagUsagesWrapped(100))
		return exitOK
	case err == nil && f.version:
		fmt.Fprintln(stdout, "ipf-node", version.String())
		return exitOK
	case err == nil && command == "recover":
		return recoverFolder(&f, confirmed, stdout, stderr)
	case err == nil && command == "convert":
		return convertFolder(&f, stdout, stderr)
	case err == nil && command == "healthcheck":
		return healthcheck(ctx, &f, stdout, stderr)
	case err == nil && command == "ca":
		return printCA(&f, stdout, stderr)
	}

	var cfg *config
	if err == nil {
		cfg, err = f.resolve(stderr)
	}
	if err != nil {
		fmt.Fprintf(stderr, "ipf-node: %v\nRun ipf-node --help for the flags.\n", err)
		return exitInvalid
	}
	if err := run(ctx, cfg, stdout); errors.Is(err, errs.Invalid) {
		return fail(stderr, exitInvalid, err)
	} else if err != nil {
		return fail(stderr, exitFailed, err)
	}
	return exitOK
}

func fail(stderr io.Writer, code int, err error) int {
	fmt.Fprintf(stderr, "ipf-node: %v\n", err)
	return code
}
