package fsm

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"hash/crc32"
	"io"
	"slices"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A snapshot is snapshotMagic, a format byte, length-prefixed SnapshotRecords
// up to an end record, and a CRC-32C of all that.
const snapshotMagic = "IPFSNAP"

const (
	maxRecordSize  = 32 << 20 // bytes, above any that is written
	labelsInRecord = 1 << 16
)

// A Snapshot is a machine at one index. It never changes.
type Snapshot struct {
	state       *State
	requests    []*ipfv1.SnapshotRecord_Request
	staging     staging
	checkpoints []checkpoint
	backup      bool
}

// Snapshot captures the machine, in a time that does not depend on how much it holds.
func (m *Machine) Snapshot() *Snapshot {
	return &Snapshot{state: m.State(), requests: m.requests.queue, staging: m.staging, checkpoints: m.checkpoints}
}

// State returns the state that the snapshot holds.
func (s *Snapshot) State() *State { return s.state }

// Digest returns a hash that is equal on every node at the same index. It leaves
// out the history and the results of requests, whose words may differ between versions.
func (s *Snapshot) Digest() (sum [sha256.Size]byte, err error) {
	h := sha256.New()
	state := *s.state
	state.History = History{}
	err = (&Snapshot{state: &state}).Write(h)
	return [sha256.Size]byte(h.Sum(nil)), err
}

// Write writes the snapshot in the form that [Restore] reads.
func (s *Snapshot) Write(out io.Writer) error {
	crc := crc32.New(castagnoli)
	buffer := bufio.NewWriterSize(io.MultiWriter(out, crc), 64<<10)
	_, _ = buffer.Write(append([]byte(snapshotMagic), byte(s.format()))) // Flush has the error
	err := s.records(func(r *ipfv1.SnapshotRecord) error {
		_, err := protodelim.MarshalOptions{MarshalOptions: proto.MarshalOptions{Deterministic: true}}.MarshalTo(buffer, r)
		return err
	})
	if err = cmp.Or(err, buffer.Flush()); err == nil {
		_, err = out.Write(crc.Sum(nil))
	}
	return err
}

func (s *Snapshot) format() int {
	if !s.backup || s.state.Format == 1 {
		return s.state.Format
	}
	lowest := 1
	_ = s.records(func(r *ipfv1.SnapshotRecord) error { // Write meets the same error
		lowest = max(lowest, inspect(r, 0).Format)
		return nil
	})
	return lowest
}

// records passes each record to take, until that fails.
func (s *Snapshot) records(take func(*ipfv1.SnapshotRecord) error) error {
	w := recordWriter{take: take}
	w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Header_{Header: &ipfv1.SnapshotRecord_Header{
		ClusterId: s.state.ClusterID, Index: s.state.Index, LastRuleId: s.state.LastRuleID(),
	}}})
	for _, t := range s.state.Tokens.All() {
		w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Token{Token: wire.StoredToken(t)}})
	}
	for prefixes, codes := range wire.CountryCodec.Pack(s.state.Countries(), labelsInRecord) {
		chunk := &ipfv1.Countries{Info: s.state.GeoIP, Prefixes: prefixes, Codes: codes}
		w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Countries{Countries: chunk}})
	}
	w.writeScopes(s.state.State)
	for run := range packRules(s.state.Rules(0)) {
		w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Rules_{Rules: run}})
	}
	for _, f := range s.state.Feeds {
		w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Feed{Feed: f}})
	}
	w.writeHistory(&s.state.History)
	for o := range s.state.Offenders() {
		w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Offender_{Offender: wire.Offender(o)}})
	}
	for _, r := range s.requests {
		w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Request_{Request: r}})
	}
	w.writeStaging(s.staging)
	w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_End{End: true}})
	return w.err
}

// A recordWriter keeps its first error and then writes nothing.
type recordWriter struct {
	take func(*ipfv1.SnapshotRecord) error
	err  error
}

func (w *recordWriter) write(r *ipfv1.SnapshotRecord) {
	if w.err == nil {
		w.err = w.take(r)
	}
}

func (w *recordWriter) writeScopes(s *policy.State) {
	w.writeScope(s, policy.Global, nil)
	for app := range s.Apps() {
		w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_App{App: wire.App(app)}})
		w.writeScope(s, policy.Scope{App: app.Name}, app.Users)
		for _, r := range app.Routes {
			w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Route{Route: wire.Route(app.Name, &r)}})
			w.writeScope(s, policy.Scope{App: app.Name, Route: r.Pattern}, r.Users)
		}
	}
}

func (w *recordWriter) writeScope(s *policy.State, scope policy.Scope, users policy.Users) {
	w.writePolicy(s, scope)
	if owned := s.Ownership(scope); owned.Made || len(owned.Settings) > 0 || len(users) > 0 {
		w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Filed_{Filed: &ipfv1.SnapshotRecord_Filed{
			Scope: wire.Scope(scope), Made: owned.Made, Settings: owned.Settings, Users: users,
		}}})
	}
}

// writePolicy writes only the settings that differ from the defaults, so that
// a version with more settings writes the same bytes while they are unused.
func (w *recordWriter) writePolicy(s *policy.State, scope policy.Scope) {
	p, err := s.Policy(scope)
	if err != nil {
		w.err = err
		return
	}
	record, defaults := wire.Policy(scope, p), policy.DefaultPolicy(scope)
	for name, value := range defaults.Values() {
		if record.Settings[name] == value {
			delete(record.Settings, name)
		}
	}
	w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Policy{Policy: record}})
}

func (w *recordWriter) writeHistory(h *History) {
	w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Forgotten{Forgotten: h.Forgotten}})
	for e := range h.All() {
		w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Past_{Past: &ipfv1.SnapshotRecord_Past{
			Event:   e.Summary,
			Put:     slices.Collect(packRules(slices.Values(e.Put))),
			Removed: slices.Collect(packRules(slices.Values(e.Removed))),
		}}})
	}
}

func (w *recordWriter) writeStaging(s staging) {
	for _, c := range s {
		for i, data := range c.parts {
			w.write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Staged_{Staged: &ipfv1.SnapshotRecord_Staged{
				Stage: &ipfv1.Command_Stage{Digest: c.digest, Part: uint32(i), Data: data}, Time: wire.Timestamp(c.touched),
			}}})
		}
	}
}
