package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// replayLogs is tail --dry-run. first has the scope and the settings.
func (p *program) replayLogs(ctx context.Context, first *ipfv1.ReplayLogRequest, since time.Time, all []*logReader, stdin io.Reader) error {
	var merged logMerge
	for _, l := range all {
		input := stdin
		if l.path != "-" {
			f, err := os.Open(l.path)
			if err != nil {
				return errs.Invalid.Errorf("%v", err)
			}
			defer f.Close()
			input = f
		}
		next, stop := iter.Pull2(l.events(input, since))
		defer stop()
		if err := merged.advance(logCursor{next: next}); err != nil {
			return err
		}
	}
	c, err := p.connect()
	if err != nil {
		return err
	}
	var resp *ipfv1.ReplayLogResponse
	var broke error
	err = c.Stream(ctx, false, func(ctx context.Context, w *client.Watchdog) error {
		if broke != nil {
			return errors.New("the dry run broke off: " + broke.Error()) // the lines are gone
		}
		stream, err := c.ReplayLog(ctx)
		if err != nil {
			return err
		}
		for req := first; ; req = new(ipfv1.ReplayLogRequest) {
			if req.Events, err = merged.take(eventBatch); err != nil {
				return err
			}
			w.Expect()
			if stream.Send(req) != nil || len(merged) == 0 {
				break
			}
			w.Progress()
		}
		resp, broke = stream.CloseAndRecv()
		return broke
	})
	if err != nil {
		return err
	}
	switch {
	case slices.ContainsFunc(all, func(l *logReader) bool { return l.found+l.ambiguous > 0 }):
	case all[0].hasPattern():
		resp.Notes = append(resp.Notes, "no line matches the pattern")
	default:
		resp.Notes = append(resp.Notes, "found no web request or failed SSH login; another program's log needs a --pattern")
	}
	for _, l := range all {
		if l.unknown > 0 {
			resp.Notes = append(resp.Notes, fmt.Sprintf("%s: passed over %s not in the format %s", l.name(), count(l.unknown, "line"), l.parser.Format()))
		}
		if l.ambiguous > 0 {
			resp.Notes = append(resp.Notes, fmt.Sprintf("%s: passed over %s that could name more than one client%s", l.name(), count(l.ambiguous, "line"), l.ambiguityHint()))
		}
	}
	return p.print(resp, func() { p.showReplay(resp) })
}

func (p *program) showReplay(resp *ipfv1.ReplayLogResponse) {
	if len(resp.GetBans()) > 0 {
		t := p.table("PREFIX", "SCOPE", "FIRST BAN", "BANS", "REASON", "LAST PATH")
		for _, b := range resp.GetBans() {
			t.row(b.GetPrefix(), formatScope(b.GetScope()), formatTime(b.GetTime()), formatNumber(b.GetTimes()), b.GetReason(), b.GetPath())
		}
		t.flush()
	}
	p.printLine("Would have banned %s, for %s among %s. Nothing was changed.",
		count(len(resp.GetBans()), "prefix"), count(int(resp.GetOffences()), "offence"), count(int(resp.GetEvents()), "event"))
}

// events yields the events of a log from a time on. Each has a time.
func (l *logReader) events(input io.Reader, since time.Time) iter.Seq2[*ipfv1.LogEvent, error] {
	return func(yield func(*ipfv1.LogEvent, error) bool) {
		number, now := 0, time.Now()
		for line, err := range logLines(input) {
			number++
			if err != nil {
				yield(nil, errs.Invalid.Errorf("%s: %v", l.name(), err))
				return
			}
			e := l.parse(line, now)
			if e != nil && e.GetTime() == nil {
				err = errs.Invalid.Errorf("line %d of %s has no time that ipfctl can read, and a dry run goes by the log's own times%s", number, l.name(), l.timeHint())
			}
			if e != nil && (err != nil || !e.GetTime().AsTime().Before(since)) && !yield(e, err) {
				return
			}
		}
		if err := l.check(); err != nil {
			yield(nil, err)
		}
	}
}

// A logCursor is the next event of a log.
type logCursor struct {
	event *ipfv1.LogEvent
	next  func() (*ipfv1.LogEvent, error, bool)
}

// A logMerge has a cursor for each log that has not ended, the earliest first.
type logMerge []logCursor

func (m *logMerge) advance(c logCursor) (err error) {
	var more bool
	if c.event, err, more = c.next(); more && err == nil {
		i, _ := slices.BinarySearchFunc(*m, c, func(a, b logCursor) int { return a.event.GetTime().AsTime().Compare(b.event.GetTime().AsTime()) })
		*m = slices.Insert(*m, i, c)
	}
	return err
}

// take returns up to n events, in order of time.
func (m *logMerge) take(n int) (events []*ipfv1.LogEvent, err error) {
	for len(*m) > 0 && len(events) < n && err == nil {
		c := (*m)[0]
		events, *m = append(events, c.event), slices.Delete(*m, 0, 1)
		err = m.advance(c)
	}
	return events, err
}
