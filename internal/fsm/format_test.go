package fsm

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// vocabulary returns all that an entry or snapshot can name, as keys for introducedIn.
func vocabulary() map[string]bool {
	all := map[string]bool{}
	var visit func(protoreflect.MessageDescriptor)
	visit = func(m protoreflect.MessageDescriptor) {
		for i := range m.Fields().Len() {
			f := m.Fields().Get(i)
			if name := string(f.FullName()); !all[name] && strings.HasPrefix(name, "ipf.") {
				if all[name] = true; f.Message() != nil {
					visit(f.Message())
				}
			}
		}
	}
	visit(new(ipfv1.Command).ProtoReflect().Descriptor())
	visit(new(ipfv1.SnapshotRecord).ProtoReflect().Descriptor())
	for _, s := range policy.Settings {
		all["setting "+s.Name] = true
		for _, choice := range s.Choices {
			all["setting "+s.Name+" "+choice] = true
		}
	}
	for _, a := range policy.Actions {
		all["action "+string(a)] = true
	}
	for _, r := range auth.Roles {
		all["role "+string(r)] = true
	}
	return all
}

// Each file lists what a released format added. Never change one.
func TestAllThatIsNewHasAFormat(t *testing.T) {
	const released = 2
	now := vocabulary()
	for format := 1; format <= released; format++ {
		list, err := os.ReadFile(fmt.Sprintf("testdata/format%d.txt", format))
		must(t, err)
		for line := range strings.Lines(string(list)) {
			key := strings.TrimSpace(line)
			if !now[key] || max(introducedIn[key], 1) != format {
				t.Errorf("%s is part of format %d, and must stay so", key, format)
			}
			delete(now, key)
		}
	}
	for key := range now {
		if isMapEntry := strings.HasSuffix(key, "Entry.key") || strings.HasSuffix(key, "Entry.value"); introducedIn[key] <= released && !isMapEntry {
			t.Errorf("%s is new: give it a format above %d in introducedIn", key, released)
		}
	}
}

func setting(name, value string) *ipfv1.Command {
	return &ipfv1.Command{Time: timestamppb.New(epoch), Change: &ipfv1.Command_SetPolicy{SetPolicy: &ipfv1.Policy{Settings: map[string]string{name: value}}}}
}

func site(d *ipfv1.Command_Declaration) *ipfv1.Command {
	return &ipfv1.Command{Change: &ipfv1.Command_ApplySites_{ApplySites: &ipfv1.Command_ApplySites{
		Sites: []*ipfv1.Command_Site{{OfRoutes: []*ipfv1.Command_Declaration{d}}},
	}}}
}

// withUnknownField gives a message the field 1000.
func withUnknownField[M proto.Message](m M) M {
	m.ProtoReflect().SetUnknown([]byte{0xc0, 0x3e, 1})
	return m
}

// pretendNew makes something of format 1 count as new.
func pretendNew(t *testing.T, keys ...string) {
	for _, key := range keys {
		introducedIn[key] = 2
		t.Cleanup(func() { delete(introducedIn, key) })
	}
}

func TestNeeds(t *testing.T) {
	pretendNew(t, "ipf.v1.Command.checkpoint", "setting retention", "setting mode observe", "action trust", "role bypass")
	restore := func(format byte) *ipfv1.Command {
		return &ipfv1.Command{Change: &ipfv1.Command_Restore{Restore: append([]byte(snapshotMagic), format)}}
	}
	route := func(pattern, upstream string) *ipfv1.Command {
		return &ipfv1.Command{Change: &ipfv1.Command_CreateRoute{CreateRoute: &ipfv1.Route{Pattern: pattern, Upstream: upstream}}}
	}
	for want, commands := range map[int][]*ipfv1.Command{
		1: {denyCommand("", epoch, 0, 1), setting("exempt-paths", "/a,/%2A"), setting("mode", "off"), restore(1), route("/a/*", "https://a")},
		2: {
			route("/a*", ""), route("/a/*", "h2c://a"), setting("satisfy", "any"), setting("upstream-verify", "off"),
			{Change: &ipfv1.Command_SetPolicy{SetPolicy: &ipfv1.Policy{Scope: &ipfv1.Scope{App: "a", Route: "/a*"}}}},
			{Change: &ipfv1.Command_CreateApp{CreateApp: &ipfv1.App{Upstream: "h2c://a"}}},
			{Change: &ipfv1.Command_CreateApp{CreateApp: &ipfv1.App{UpstreamSettings: map[string]string{"upstream-verify": "on"}}}},
			setting("exempt-paths", "/a,/b/*"), setting("retention", "1d"), setting("mode", "observe"), restore(2),
			site(&ipfv1.Command_Declaration{Settings: map[string]string{"exempt-paths": "/b/*"}}),
			site(&ipfv1.Command_Declaration{Rules: map[string][]byte{"trust": nil}}),
			{Change: &ipfv1.Command_Checkpoint{Checkpoint: true}},
			{Change: &ipfv1.Command_AddRules_{AddRules: &ipfv1.Command_AddRules{Action: "trust"}}},
			{Change: &ipfv1.Command_CreateToken{CreateToken: &ipfv1.StoredToken{Token: &ipfv1.Token{Role: "bypass"}}}},
		},
	} {
		for _, cmd := range commands {
			if need, err := Needs(cmd); need.Format != want || err != nil {
				t.Errorf("%v needs %+v (%v), want format %d", cmd, need, err, want)
			}
		}
	}
}

func TestWhatIsUnknownIsNeverProposedOrSkipped(t *testing.T) {
	for name, cmd := range map[string]*ipfv1.Command{
		`setting "colour"`:                 setting("colour", "red"),
		`action "tickle"`:                  site(&ipfv1.Command_Declaration{Rules: map[string][]byte{"tickle": nil}}),
		"field of ipf.v1.Command.Declarat": site(withUnknownField(new(ipfv1.Command_Declaration))),
	} {
		if _, err := Needs(cmd); !errors.Is(err, errs.Invalid) || !strings.Contains(err.Error(), name) {
			t.Errorf("Needs, with a %s: %v", name, err)
		}
		m := New()
		entry, err := Encode(cmd, Format)
		must(t, err)
		if _, err := m.Apply(1, entry); !errors.Is(err, errs.ErrNewerFormat) || !strings.Contains(err.Error(), name) || m.State().Index != 0 {
			t.Errorf("Apply, with a %s: %v", name, err)
		}
	}

	snapshot := bytes.NewBuffer(append([]byte(snapshotMagic), Format))
	for _, r := range []*ipfv1.SnapshotRecord{withUnknownField(new(ipfv1.SnapshotRecord)), {Record: &ipfv1.SnapshotRecord_End{End: true}}} {
		_, err := protodelim.MarshalTo(snapshot, r)
		must(t, err)
	}
	if _, err := Restore(bytes.NewReader(withChecksum(snapshot.Bytes()))); !errors.Is(err, errs.ErrNewerFormat) {
		t.Errorf("a snapshot with an unknown record: %v", err)
	}
}

// A released node puts in its log the fields of a newer client, and ignores them.
func TestFormat1MeansWhatItDidWhenReleased(t *testing.T) {
	pretendNew(t, "ipf.v1.Command.AddRules.reason")
	add := denyCommand("", epoch, 0, 1)
	withUnknownField(add.GetAddRules()).Reason = "newer"
	m := New()
	for i, cmd := range []*ipfv1.Command{add, setting("exempt-paths", "/a/*")} {
		entry, err := Encode(cmd, 1)
		must(t, err)
		result, err := m.Apply(uint64(i+1), entry)
		if must(t, err); (cmd == add) != (Failure(result) == nil) {
			t.Errorf("%v: %v", cmd, result)
		}
	}
	if rules := slices.Collect(m.State().Rules(0)); len(rules) != 1 || rules[0].Reason != "" || m.State().Format != 1 {
		t.Errorf("format %d, with the rules %v", m.State().Format, rules)
	}
}

func TestUnknownFieldOfFormat1StaysOutOfLaterSnapshots(t *testing.T) {
	m := New()
	feed := withUnknownField(&ipfv1.Feed{Name: "list", Action: "deny"})
	must(t, Failure(apply(t, m, &ipfv1.Command{Change: &ipfv1.Command_AddFeed{AddFeed: &ipfv1.StoredFeed{Feed: feed}}})))
	apply(t, m, setting("exempt-paths", "/a/*"))
	if restored(t, snapshotBytes(t, m.Snapshot())).State().Feed("list") == nil {
		t.Error("the feed is gone")
	}
}

func TestSnapshotsAndBackupsHaveTheLowestFormat(t *testing.T) {
	m := New()
	for _, step := range []struct {
		exempt           string
		snapshot, backup int
	}{{"/a", 1, 1}, {"/a/*", 2, 2}, {"none", 2, 1}} {
		apply(t, m, setting("exempt-paths", step.exempt))
		snapshot, backup := restored(t, snapshotBytes(t, m.Snapshot())), restored(t, snapshotBytes(t, m.State().Backup()))
		if s, b := snapshot.State().Format, backup.State().Format; s != step.snapshot || b != step.backup {
			t.Errorf("%+v: the snapshot has format %d and the backup %d", step, s, b)
		}
	}
}
