package consensus

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// checkSnapshotMeta compares each snapshot's meta.json with its folder's name. Raft would
// pass over one that it cannot read, and believe a wrong index.
func checkSnapshotMeta(dir string) error {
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
		var meta raft.SnapshotMeta
		if json.Unmarshal(data, &meta) != nil || meta.ID != name || meta.Version != raft.SnapshotVersionMax ||
			!strings.HasPrefix(name, fmt.Sprintf("%d-%d-", meta.Term, meta.Index)) || !validMembers(meta.Configuration) {
			return fmt.Errorf("snapshot %s: %w: its meta.json is wrong", name, errs.ErrDamaged)
		}
	}
	return err
}

// validMembers reports whether a list of members could have been written by a node.
func validMembers(members raft.Configuration) bool {
	for _, s := range members.Servers {
		if m := ParseMember(string(s.Address)); m.serverID() != s.ID || m.Addr == "" {
			return false
		}
	}
	return slices.ContainsFunc(members.Servers, func(s raft.Server) bool { return s.Suffrage == raft.Voter })
}
