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
	labelsInRecord = 1 << 16  // or members of a list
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

// Digest returns a hash that is equal on every node at the same index. It leaves out
// the history and the results of requests, whose text may differ between versions.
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
	var err error
	s.records(func(r *ipfv1.SnapshotRecord) {
		if err == nil {
			_, err = protodelim.MarshalOptions{MarshalOptions: proto.MarshalOptions{Deterministic: true}}.MarshalTo(buffer, r)
		}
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
	s.records(func(r *ipfv1.SnapshotRecord) { lowest = max(lowest, scanFormat(r, 0).Format) })
	return lowest
}

// records passes each record to write, in the order of the file.
func (s *Snapshot) records(write func(*ipfv1.SnapshotRecord)) {
	write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Header_{Header: &ipfv1.SnapshotRecord_Header{
		ClusterId: s.state.ClusterID, Index: s.state.Index, LastRuleId: s.state.LastRuleID(),
	}}})
	for _, t := range s.state.Tokens.All() {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Token{Token: wire.StoredToken(t)}})
	}
	for prefixes, codes := range wire.CountryCodec.Pack(s.state.Countries(), labelsInRecord) {
		chunk := &ipfv1.Countries{Info: s.state.GeoIP, Prefixes: prefixes, Codes: codes}
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Countries{Countries: chunk}})
	}
	writeASNs(write, s.state)
	for l := range s.state.Lists() {
		writeList(write, l)
	}
	writeScopes(write, s.state.State)
	for run := range wire.PackRules(s.state.AllRules) {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Rules_{Rules: run}})
	}
	for _, f := range s.state.Feeds {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Feed{Feed: f}})
	}
	if !s.backup { // they describe this cluster's nodes
		for _, node := range s.state.ProxyLists {
			write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_ProxyLists{ProxyLists: node}})
		}
	}
	s.writeWebhooks(write)
	s.writeCertificates(write)
	writeHistory(write, &s.state.History)
	if !s.backup {
		writePatches(write, &s.state.History)
	}
	for o := range s.state.Offenders() {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Offender_{Offender: wire.Offender(o)}})
	}
	for _, r := range s.requests {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Request_{Request: r}})
	}
	writeStaging(write, s.staging)
	write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_End{End: true}})
}

// writeASNs ends the table with a record that has its description and its names.
func writeASNs(write func(*ipfv1.SnapshotRecord), s *State) {
	writePart := func(part *ipfv1.ASNs) { write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Asns{Asns: part}}) }
	for prefixes, numbers := range wire.ASNCodec.Pack(s.ASNs().Prefixes, labelsInRecord) {
		writePart(&ipfv1.ASNs{Prefixes: prefixes, Numbers: numbers})
	}
	if s.ASNInfo != nil {
		writePart(&ipfv1.ASNs{Info: s.ASNInfo, Names: wire.ASNames(s.ASNs().Names)})
	}
}

func writeList(write func(*ipfv1.SnapshotRecord), l *policy.List) {
	writePart := func(part *ipfv1.SnapshotRecord_ListPart) {
		part.Name, part.FromFile = l.Name, l.FromFile
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_List{List: part}})
	}
	for _, part := range l.Parts {
		members := part.Entries()
		for prefixes := range slices.Chunk(members.Prefixes, labelsInRecord) {
			writePart(&ipfv1.SnapshotRecord_ListPart{Source: string(part.Source), Members: wire.Entries(policy.Entries{Prefixes: prefixes})})
		}
		for sets := range slices.Chunk(members.Sets, labelsInRecord) {
			writePart(&ipfv1.SnapshotRecord_ListPart{Source: string(part.Source), Members: wire.Entries(policy.Entries{Sets: sets})})
		}
	}
	writePart(&ipfv1.SnapshotRecord_ListPart{Hosts: wire.Hosts(l.Hosts)})
}

func writeScopes(write func(*ipfv1.SnapshotRecord), s *policy.State) {
	writeScope(write, s, policy.Global, nil)
	for app := range s.Apps() {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_App{App: wire.App(app)}})
		writeScope(write, s, policy.Scope{App: app.Name}, app.Users)
		for _, r := range app.Routes {
			write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Route{Route: wire.Route(app.Name, &r)}})
			writeScope(write, s, policy.Scope{App: app.Name, Route: r.Pattern}, r.Users)
		}
	}
}

// writeScope writes only the settings that differ from the defaults, so that a
// version with more settings writes the same bytes while they are unused.
func writeScope(write func(*ipfv1.SnapshotRecord), s *policy.State, scope policy.Scope, users policy.Users) {
	p, _ := s.Policy(scope) // the scope comes from s
	record, defaults := wire.Policy(scope, p), policy.DefaultPolicy(scope)
	for name, value := range defaults.Values() {
		if record.Settings[name] == value {
			delete(record.Settings, name)
		}
	}
	write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Policy{Policy: record}})
	if owned := s.Ownership(scope); owned.Created || len(owned.Settings) > 0 || len(users) > 0 {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Filed_{Filed: &ipfv1.SnapshotRecord_Filed{
			Scope: wire.Scope(scope), Made: owned.Created, Settings: owned.Settings, Users: users,
		}}})
	}
}

func writeHistory(write func(*ipfv1.SnapshotRecord), h *History) {
	write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Forgotten{Forgotten: h.EvictedIndex}})
	for e := range h.All() {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Past_{Past: &ipfv1.SnapshotRecord_Past{
			Event:   e.Summary,
			Put:     slices.Collect(wire.PackRules(e.Put.All)),
			Removed: slices.Collect(wire.PackRules(e.Removed.All)),
		}}})
	}
}

func writeStaging(write func(*ipfv1.SnapshotRecord), s staging) {
	for _, c := range s {
		for i, data := range c.parts {
			write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Staged_{Staged: &ipfv1.SnapshotRecord_Staged{
				Stage: &ipfv1.Command_Stage{Digest: c.digest, Part: uint32(i), Data: data}, Time: wire.Timestamp(c.updated),
			}}})
		}
	}
}
