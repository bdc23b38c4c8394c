package fsm

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// Backup returns s as a snapshot without request results, staged commands, patches or proxy lists.
// [Restore] reads it, and so does the restore command. Its format is the lowest that can hold
// its content, which may be below the cluster's.
func (s *State) Backup() *Snapshot { return &Snapshot{state: s, backup: true} }

// restoreBackup replaces the state's content with a backup's.
func (x *transaction) restoreBackup(data []byte) error {
	m, err := Restore(bytes.NewReader(data))
	if errors.Is(err, errs.ErrDamaged) {
		return errs.Invalid.Errorf("the backup cannot be read: %v", err)
	} else if err != nil {
		return err
	}
	now, backup := x.state, m.State()
	x.Editor = backup.Edit(x.cmd.GetTime().AsTime())
	x.ReserveRuleIDs(now.LastRuleID())
	*x.Tokens() = now.Tokens
	for _, t := range TokensFromBackup(&now, backup) {
		if err := x.Tokens().Create(t); err != nil {
			return err
		}
	}

	x.state.GeoIP, x.state.ASNInfo, x.state.Feeds = backup.GeoIP, backup.ASNInfo, backup.Feeds
	for _, f := range x.state.Feeds { // the backup's log indexes mean nothing here
		f.Revision, f.Requested, f.Served, f.Force = now.Index, 0, 0, false
	}
	x.restoreWebhooks(backup.Webhooks)
	x.restoreCertificates(backup)
	if backup.ClusterID != now.ClusterID {
		x.state.History = now.History.withImported(&backup.History)
	}
	x.result.Count = uint32(backup.RuleCount())
	x.setEvent("backup_restored", nil, fmt.Sprintf("%d rules, from cluster %s at index %d", backup.RuleCount(), backup.ClusterID, backup.Index))
	x.event.Truncated = true
	return nil
}

// TokensFromBackup returns the tokens that restoring a backup adds. A cluster keeps
// its current tokens, so the operator is never locked out. It takes none from its own
// backups, since that would bring back revoked tokens.
func TokensFromBackup(now, backup *State) []auth.Token {
	if backup.ClusterID == now.ClusterID {
		return nil
	}
	own := now.Tokens.All()
	return slices.DeleteFunc(backup.Tokens.All(), func(t auth.Token) bool {
		return slices.ContainsFunc(own, func(o auth.Token) bool { return o.Name == t.Name || o.Hash == t.Hash })
	})
}

// withImported returns h with another cluster's events before its own. They get the
// index 0, so they are listed but never sent to watchers.
func (h *History) withImported(other *History) History {
	both := History{EvictedIndex: h.EvictedIndex, patches: h.patches}
	for e := range other.All() {
		summary := proto.CloneOf(e.Summary)
		summary.Index = 0
		both.add(&Event{Summary: summary, Put: e.Put, Removed: e.Removed})
	}
	for e := range h.All() {
		both.add(e)
	}
	return both
}
