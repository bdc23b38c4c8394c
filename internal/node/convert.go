package node

import (
	"errors"
	"fmt"
	"io"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
)

// convertFolder is "ipf-node convert".
func convertFolder(f *flags, stdout, stderr io.Writer) int {
	to, err := f.storeKind()
	if err == nil && to == "" {
		err = errors.New("convert needs --log-store bolt or --log-store wal")
	}
	if err != nil {
		fmt.Fprintf(stderr, "ipf-node: %v\n", err)
		return exitInvalid
	}
	switch from, err := logstore.Convert(f.dataDir, to); {
	case errors.Is(err, logstore.ErrLocked):
		fmt.Fprintf(stderr, "ipf-node: data folder %s: %v; stop the node first\n", f.dataDir, logstore.ErrLocked)
		return exitFailed
	case err != nil:
		fmt.Fprintf(stderr, "ipf-node: data folder %s: %v\n", f.dataDir, err)
		return exitFailed
	case from == to:
		fmt.Fprintf(stdout, "The log store of %s is %s already.\n", f.dataDir, to)
	default:
		fmt.Fprintf(stdout, "The log store of %s was %s, and is now %s.\n", f.dataDir, from, to)
	}
	return exitOK
}
