package rest

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/format/export"
	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	// maxExports is how many exports and backups a node works on at once. More wait their turn.
	maxExports = 8
	// stallTimeout is how long a caller may take over each part of an export.
	stallTimeout = 30 * time.Second
)

type exportQuery struct {
	scope
	Format  string `json:"format" doc:"plain (the default), nginx, haproxy, nft, ipset, csv or json."`
	Source  string `json:"source" doc:"manual, auto, file or feed:NAME."`
	SetName string `json:"set_name" doc:"For nft and ipset; ipf by default."`
}

// A download is the response type of a handler that writes the body itself.
type download struct{}

func exportRules(c *call, q *exportQuery, _ *none) (*download, error) {
	options, err := export.Parse(&ipfv1.ExportRulesRequest{Scope: q.message(), Format: q.Format, Source: q.Source, SetName: q.SetName})
	if err != nil {
		return nil, err
	}
	state, done, err := c.startDownload(q.scope)
	if err != nil {
		return nil, err
	}
	defer done()
	e, err := export.New(state.State, options, time.Now())
	if err != nil {
		return nil, err
	}
	// Render twice, first for the ETag and length, which is cheaper than buffering. The length
	// lets the caller detect a list that was cut short.
	digest := sha256.New()
	size, err := e.WriteTo(digest)
	if err != nil {
		return nil, err
	}
	etag := fmt.Sprintf(`"%x"`, digest.Sum(nil)[:16])

	header := c.w.Header()
	header.Set("ETag", etag)
	for _, note := range e.Notes() {
		header.Add(headerNote, note)
	}
	if matchesETag(c.r.Header.Values("If-None-Match"), etag) {
		c.w.WriteHeader(http.StatusNotModified)
		return nil, nil
	}
	header.Set("Content-Type", e.ContentType())
	header.Set("Content-Length", strconv.FormatInt(size, 10))
	if c.r.Method != http.MethodHead {
		_, _ = e.WriteTo(deadlineWriter{c.w}) // fails only if the caller has gone
	}
	return nil, nil
}

// startDownload takes a slot, which done frees, and returns the state to write from. It
// fails if the scope does not exist.
func (c *call) startDownload(of scope) (state *fsm.State, done func(), _ error) {
	select {
	case c.exports <- struct{}{}:
		done = func() { <-c.exports }
	case <-c.ctx.Done():
		return nil, nil, status.Errorf(codes.Unavailable, "the node is busy with %d other exports", maxExports)
	}
	// Any read brings the node's state up to date, or says that it could not.
	read, err := c.service.GetPolicy(c.ctx, &ipfv1.GetPolicyRequest{Scope: of.message()})
	if err != nil {
		done()
		return nil, nil, err
	}
	state = c.service.Node.State()
	c.markStale(read.GetStale())
	c.w.Header().Set(headerIndex, strconv.FormatUint(state.Index, 10))
	return state, done, nil
}

// matchesETag compares weakly, since a proxy that compresses weakens the tag.
func matchesETag(lines []string, etag string) bool {
	for tag := range strings.SplitSeq(strings.Join(lines, ","), ",") {
		if tag = strings.TrimSpace(tag); tag == "*" || strings.TrimPrefix(tag, "W/") == etag {
			return true
		}
	}
	return false
}

// A deadlineWriter extends the write deadline at each write, so only a stalled download
// times out.
type deadlineWriter struct{ http.ResponseWriter }

func (w deadlineWriter) Write(data []byte) (int, error) {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(stallTimeout)) // on failure, the listener's deadline applies
	return w.ResponseWriter.Write(data)
}
