package webhook

import (
	"cmp"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	// maxListed is how many bans a batch lists before they become a summary, and how many
	// other events it holds.
	maxListed = 20

	// Bans are sent when none has come for quietTime, or the first has waited for maxWait.
	quietTime = 2 * time.Second
	maxWait   = 5 * time.Second
	// summaryInterval is the time between the summaries of a flood that does not pause.
	summaryInterval = time.Minute
	// maxShare is how much of the history may pass before a cursor must move, whether or
	// not any of it is wanted. That keeps a cursor clear of what the history forgets.
	maxShare = 0.25
)

// A backlog counts the events after a webhook's cursor, to decide when they make a batch.
type backlog struct {
	cursor, end       uint64 // it has read the events after cursor, up to end
	bans, others      int    // that are wanted
	lost              bool   // the history has forgotten events after cursor
	share             float64
	firstBan, lastBan time.Time // when they were read
}

// read takes in the events that are new since the last call.
func (b *backlog) read(history *fsm.History, w *ipfv1.StoredWebhook, now time.Time) {
	if cursor := w.GetDelivery().GetCursor(); cursor != b.cursor {
		*b = backlog{cursor: cursor, end: cursor}
	}
	b.lost, b.end = b.cursor < history.EvictedIndex, max(b.end, history.EvictedIndex)
	for e := range history.After(b.end) {
		if b.others == maxListed {
			return
		}
		b.end, b.share = e.Index(), b.share+e.HistoryShare()
		switch {
		case !wants(w.GetWebhook(), e):
		case isBans(e):
			b.bans += int(e.Summary.GetPutCount())
			b.firstBan, b.lastBan = cmp.Or(b.firstBan, now), now
		default:
			b.others++
		}
	}
}

func isBans(e *fsm.Event) bool { return fsm.InTopics(e.Summary.GetAction(), fsm.TopicBans) }

// empty reports whether there is nothing to tell.
func (b *backlog) empty() bool { return b.bans+b.others == 0 && !b.lost }

func (b *backlog) flooded() bool { return b.bans > maxListed }

// due reports whether the cursor is to move now.
func (b *backlog) due(now, lastSummary time.Time) bool {
	switch {
	case b.others > 0 || b.lost || b.share > maxShare:
		return true
	case b.bans == 0:
		return false
	case now.Sub(b.lastBan) >= quietTime:
		return true
	case b.flooded() && now.Sub(lastSummary) < summaryInterval:
		return false
	}
	return now.Sub(b.firstBan) >= maxWait
}
