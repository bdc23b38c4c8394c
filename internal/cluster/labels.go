package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// inspectLabels compares each snapshot's label with its folder's name. Raft would
// pass over a label that it cannot read, and believe a wrong index.
func inspectLabels(dir string) error {
	folders, err := os.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	for _, folder := range folders {
		name := folder.Name()
		if !folder.IsDir() || strings.HasSuffix(name, ".tmp") {
			continue
		}
		data, err := os.ReadFile(filepath.Join(dir, name, "meta.json"))
		if errors.Is(err, os.ErrNotExist) {
			continue // it was being deleted
		} else if err != nil {
			return err
		}
		var label raft.SnapshotMeta
		if json.Unmarshal(data, &label) != nil || label.ID != name || label.Version != raft.SnapshotVersionMax ||
			!strings.HasPrefix(name, fmt.Sprintf("%d-%d-", label.Term, label.Index)) || !plausible(label.Configuration) {
			return fmt.Errorf("snapshot %s: %w: its meta.json is wrong", name, errs.ErrDamaged)
		}
	}
	return err
}

// plausible reports whether a list of members could have been written by a node.
func plausible(members raft.Configuration) bool {
	for _, s := range members.Servers {
		if m := parseMember(s.Address); m.serverID() != s.ID || m.addr == "" {
			return false
		}
	}
	return countVoters(members.Servers) > 0
}
