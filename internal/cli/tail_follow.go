package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/ban/logs/follow"
	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	pollEvery   = 25 * time.Millisecond
	reportEvery = 5 * time.Second // at least, so that a quiet log still finds out about its token and scope
	// batchesInTurn is how much of one file's backlog is read before the next file's.
	batchesInTurn = 32
)

// A tail reports the lines of logs as they come. While a node counts one batch, it parses the next.
type tail struct {
	*program
	scope *ipfv1.Scope
	agent *ipfv1.Agent
	files []*follow.File // none for standard input

	sending  errgroup.Group // one report at most; meanwhile it alone has the client, agent and response
	response *ipfv1.ReportLogResponse
	reported time.Time

	lines, offences int
}

func (t *tail) followFiles(ctx context.Context, all []*logReader, stateDir string) (err error) {
	// A pattern such as auth.log* also gives the rotations, whose lines come through the log itself.
	all = slices.DeleteFunc(slices.Clone(all), func(l *logReader) bool {
		i := slices.IndexFunc(all, func(log *logReader) bool { return follow.IsRotationOf(l.path, log.path) })
		if i >= 0 {
			t.printStderr(fmt.Sprintf("note: %s is left out, as a rotation of %s", l.path, all[i].path))
		}
		return i >= 0
	})
	for _, l := range all {
		file, openErr := follow.Open(l.path, stateDir, formatScope(t.scope))
		if openErr != nil {
			return errs.Invalid.Errorf("%v", openErr)
		}
		t.files = append(t.files, file)
		defer func() { err = cmp.Or(err, file.Close()) }()
	}
	t.printStderr(fmt.Sprintf("Following %s for scope %s.", count(len(all), "log"), formatScope(t.scope)))
	for ctx.Err() == nil {
		pause := pollEvery
		for i, file := range t.files {
			more, err := t.readFile(ctx, all[i], file)
			if err := cmp.Or(t.wait(), err); err != nil {
				return err
			}
			if err := file.Commit(); err != nil {
				return err
			}
			if more {
				pause = 0
			}
		}
		sleep(ctx, pause)
	}
	return nil
}

// readFile gives a file its turn, and reports whether it has more lines.
func (t *tail) readFile(ctx context.Context, l *logReader, file *follow.File) (more bool, _ error) {
	for range batchesInTurn {
		lines, err := file.Read(eventBatch)
		if t.printNotes(file.Notes(), false); err != nil {
			return false, err
		}
		if len(lines) == 0 {
			l.idle = time.Now()
		}
		if err := t.report(ctx, l, lines); err != nil || len(lines) < eventBatch {
			return false, err
		}
	}
	return true, nil
}

func (t *tail) readStream(ctx context.Context, l *logReader, input io.Reader) error {
	// Fail now, and not only once the cluster has been reached and lost.
	if _, err := t.client.ReportLog(ctx, &ipfv1.ReportLogRequest{Scope: t.scope}); err != nil {
		return err
	}
	// A read cannot be interrupted, so after a failure this goroutine may stay blocked.
	queue := make(chan follow.Line, eventBatch)
	var readErr error // set before queue closes
	go func() {
		defer close(queue)
		for line, err := range logLines(input) {
			if readErr = err; err != nil {
				return
			}
			select {
			case queue <- line:
			case <-ctx.Done():
				return
			}
		}
	}()
	l.idle = time.Now()
	for timeout := time.Duration(0); ; timeout = reportEvery {
		var lines []follow.Line
		select {
		case line, open := <-queue:
			if !open {
				return cmp.Or(t.wait(), readErr, l.check())
			}
			for lines = append(lines, line); len(queue) > 0 && len(lines) < eventBatch; {
				lines = append(lines, <-queue)
			}
		case l.idle = <-time.After(timeout):
		case <-ctx.Done():
			return t.wait()
		}
		err := t.report(ctx, l, lines)
		if len(queue) == 0 {
			err = cmp.Or(err, t.wait())
		}
		if err != nil {
			return err
		}
	}
}

// report starts to send some lines, once those before them have been counted.
func (t *tail) report(ctx context.Context, l *logReader, lines []follow.Line) error {
	req, now, read := &ipfv1.ReportLogRequest{Scope: t.scope, Agent: t.agent}, time.Now(), 0
	for _, line := range lines {
		if e := l.parse(line, now); e != nil {
			e.Time = cmp.Or(e.Time, timestamppb.New(now))
			req.Events = append(req.Events, e)
		}
		if !line.Seen {
			read++
		}
	}
	t.tell("warning: ", l.warnings()...)
	if err := t.wait(); err != nil {
		return err
	}
	if t.lines += read; len(req.Events) == 0 && now.Sub(t.reported) < reportEvery {
		return nil
	}
	t.reported, t.agent.Lag = now, 0
	for _, file := range t.files {
		t.agent.Lag += uint64(file.Behind())
	}
	t.sending.Go(func() error { return t.send(ctx, req) })
	return nil
}

// send returns once a node has counted the events, however long that takes.
func (t *tail) send(ctx context.Context, req *ipfv1.ReportLogRequest) (err error) {
	for outage := false; ; outage = true {
		req.SentAt = timestamppb.Now()
		switch t.response, err = t.client.ReportLog(ctx, req); {
		case err == nil && outage:
			t.printStderr("A node answers again.")
			return nil
		case !isOutage(err):
			return err
		case !outage:
			t.printStderr("warning: the logs must wait until a node answers: " + t.redact(err.Error()))
		}
		sleep(ctx, time.Second)
	}
}

// wait returns once every line so far has been counted.
func (t *tail) wait() error {
	err := t.sending.Wait()
	if t.offences += int(t.response.GetOffences()); t.offences > 0 {
		t.client.RecordWrite()
	}
	if t.response.GetStale() {
		t.client.NextNode()
	}
	t.tell("warning: ", t.response.GetNotes()...)
	t.response = nil
	return err
}

// end takes an interruption for the normal way to stop.
func (t *tail) end(err error) error {
	if call, ok := errors.AsType[*client.Error](err); err != nil && (!ok || call.Code != codes.Canceled) {
		return err
	}
	if t.json {
		return t.printJSONLine(fmt.Sprintf(`{"lines":%d,"offences":%d}`, t.lines, t.offences))
	}
	t.printLine("Read %s, with %s.", count(t.lines, "line"), count(t.offences, "offence"))
	return nil
}
