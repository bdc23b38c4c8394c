package node

import (
	"errors"
	"fmt"
	"io"

	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/cluster/consensus"
	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
)

// recoverFolder is "ipf-node recover". It is a command rather than a flag, so that it
// cannot be left in a service's configuration.
func recoverFolder(f *flags, confirmed bool, stdout, stderr io.Writer) int {
	log, err := f.logger(stderr)
	if err != nil {
		return fail(stderr, exitInvalid, err)
	}
	s, err := cluster.Recover(cluster.Config{Config: consensus.Config{DataDir: f.dataDir, Log: log}}, confirmed)
	if err != nil {
		return fail(stderr, exitFailed, err)
	}
	fmt.Fprintf(stdout, "The log in %s ends at term %d, index %d. Rules: %d.\n", f.dataDir, s.Term, s.Index, s.Rules)
	if confirmed {
		fmt.Fprintln(stdout, "It is now the only member of a new cluster. Start it as usual, then start the others empty.")
	} else {
		fmt.Fprintln(stdout, "Nothing was changed. Stop every node, and add --yes on the one with the highest term and then index.")
	}
	return exitOK
}

// convertFolder is "ipf-node convert".
func convertFolder(f *flags, stdout, stderr io.Writer) int {
	to, err := f.storeKind()
	if err == nil && to == "" {
		err = errors.New("convert needs --log-store bolt or --log-store wal")
	}
	if err != nil {
		return fail(stderr, exitInvalid, err)
	}
	switch from, err := logstore.Convert(f.dataDir, to); {
	case errors.Is(err, logstore.ErrLocked):
		return fail(stderr, exitFailed, fmt.Errorf("data folder %s: %w; stop the node first", f.dataDir, logstore.ErrLocked))
	case err != nil:
		return fail(stderr, exitFailed, fmt.Errorf("data folder %s: %w", f.dataDir, err))
	case from == to:
		fmt.Fprintf(stdout, "The log store of %s is %s already.\n", f.dataDir, to)
	default:
		fmt.Fprintf(stdout, "The log store of %s was %s, and is now %s.\n", f.dataDir, from, to)
	}
	return exitOK
}
