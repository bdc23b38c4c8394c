package rest

import (
	"fmt"
	"net/http"
	"strconv"

	"github.com/ipf-cluster/ipf/internal/fsm"
)

// An archive is a [download] that is not text.
type archive download

func backup(c *call, _, _ *none) (*archive, error) {
	state, done, err := c.startDownload(scope{})
	if err != nil {
		return nil, err
	}
	defer done()
	// As with an export, the length lets the caller detect a file that was cut short.
	content, size := state.Backup(), new(byteCount)
	if err := content.Write(size); err != nil {
		return nil, err
	}
	header := c.w.Header()
	header.Set("Content-Type", binaryType)
	header.Set("Content-Length", strconv.Itoa(int(*size)))
	header.Set("Content-Disposition", fmt.Sprintf(`attachment; filename="ipf-%d.backup"`, state.Index))
	if *size >= fsm.MaxCommandSize {
		header.Set(headerNote, fmt.Sprintf("the backup is larger than the %d MiB that restore takes; keep a copy of a stopped node's data folder too", fsm.MaxCommandSize>>20))
	}
	if c.r.Method != http.MethodHead {
		_ = content.Write(deadlineWriter{c.w}) // fails only if the caller has gone
	}
	return nil, nil
}

type byteCount int

func (n *byteCount) Write(data []byte) (int, error) {
	*n += byteCount(len(data))
	return len(data), nil
}
