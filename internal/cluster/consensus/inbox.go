package consensus

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/cluster/logstore"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// An inbox stands between the transport and Raft, and passes on what other
// nodes send, one call at a time.
//
// After a snapshot Raft goes on checking appends against its old log. If that has
// another entry at the snapshot's index it refuses them all, and is sent the same
// snapshot for ever (hashicorp/raft#697). The inbox adds the missing rule: what a
// node has applied is committed, and so matches every leader's log.
type inbox struct {
	raft *raft.Raft
	log  raft.LogStore // the one that Raft reads
	halt func(error)
	out  chan<- raft.RPC
}

func (in *inbox) run(ctx context.Context, calls <-chan raft.RPC) {
	for {
		select {
		case <-ctx.Done():
			return
		case call := <-calls:
			switch req := call.Command.(type) {
			case *raft.InstallSnapshotRequest:
				in.receiveSnapshot(ctx, call, req)
				continue
			case *raft.AppendEntriesRequest:
				skipApplied(req, in.raft.AppliedIndex())
			}
			in.pass(ctx, call)
		}
	}
}

func (in *inbox) pass(ctx context.Context, call raft.RPC) {
	select {
	case in.out <- call:
	case <-ctx.Done():
	}
}

// skipApplied takes out of an append all that refers to applied entries.
func skipApplied(req *raft.AppendEntriesRequest, applied uint64) {
	if req.PrevLogEntry <= applied {
		req.Entries = req.Entries[min(applied-req.PrevLogEntry, uint64(len(req.Entries))):]
		req.PrevLogEntry, req.PrevLogTerm = 0, 0 // which Raft does not check
	}
}

// receiveSnapshot returns when Raft is done with the snapshot. The answer waits
// until all of it has been read, since the connection is used again.
func (in *inbox) receiveSnapshot(ctx context.Context, call raft.RPC, req *raft.InstallSnapshotRequest) {
	data, sink := io.Pipe()
	defer data.Close()
	answer := make(chan raft.RPCResponse, 1)
	go func() {
		copyUnlessStalled(sink, call.Reader)
		call.RespChan <- <-answer
	}()
	resp, err := in.install(ctx, req, bufio.NewReader(data))
	answer <- raft.RPCResponse{Response: resp, Error: err}
}

func (in *inbox) install(ctx context.Context, req *raft.InstallSnapshotRequest, data *bufio.Reader) (*raft.InstallSnapshotResponse, error) {
	resp := &raft.InstallSnapshotResponse{Term: in.raft.CurrentTerm()}
	if req.LastLogIndex <= in.raft.AppliedIndex() { // Raft would go back to it
		resp.Success = req.Term == resp.Term
		return resp, nil
	}
	if err := fsm.CheckSnapshot(data); err != nil { // once stored, it would keep the node from starting
		if errors.Is(err, errs.ErrNewerFormat) {
			in.halt(fmt.Errorf("the leader's snapshot: %w", err))
		}
		return resp, err
	}

	answer := make(chan raft.RPCResponse, 1)
	in.pass(ctx, raft.RPC{Command: req, Reader: data, RespChan: answer})
	select {
	case <-ctx.Done():
		return resp, ctx.Err()
	case a := <-answer:
		if resp, _ = a.Response.(*raft.InstallSnapshotResponse); a.Error != nil || !resp.Success {
			return resp, a.Error
		}
		return resp, logstore.DropSuperseded(in.log, req.LastLogIndex, req.LastLogTerm)
	}
}

// copyUnlessStalled reads all of source, and fails the sink if a read takes long.
// Raft neither votes nor stands while it waits for a snapshot, so a leader that
// froze in the middle of one would take the follower with it.
func copyUnlessStalled(sink *io.PipeWriter, source io.Reader) {
	stall := time.AfterFunc(RPCTimeout, func() { sink.CloseWithError(errors.New("the leader stopped sending its snapshot")) })
	for buf := make([]byte, 64<<10); ; stall.Reset(RPCTimeout) {
		n, err := source.Read(buf)
		stall.Stop()
		_, _ = sink.Write(buf[:n]) // its reader may have had enough
		if err != nil {
			sink.CloseWithError(err)
			return
		}
	}
}
