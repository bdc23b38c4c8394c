package fsm

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func putCertificate(c *ipfv1.StoredCertificate) *ipfv1.Command {
	return &ipfv1.Command{Change: &ipfv1.Command_PutCertificate{PutCertificate: c}}
}

// obtained stores text as a host's chain and key.
func obtained(host, text string) *ipfv1.Command {
	return putCertificate(&ipfv1.StoredCertificate{Host: host, Chain: []byte(text), SealedKey: []byte(text)})
}

func putFile(key, text string) *ipfv1.Command {
	return &ipfv1.Command{Change: &ipfv1.Command_PutFile{PutFile: &ipfv1.StoredFile{Key: key, Sealed: []byte(text)}}}
}

func setLease(holder string, at, duration time.Duration) *ipfv1.Command {
	set := &ipfv1.Command_SetLease{Name: "lock", Holder: holder, Duration: durationpb.New(duration)}
	return &ipfv1.Command{Time: timestamppb.New(epoch.Add(at)), Change: &ipfv1.Command_SetLease_{SetLease: set}}
}

func machineAfter(t *testing.T, commands ...*ipfv1.Command) *Machine {
	t.Helper()
	m := New()
	for _, cmd := range commands {
		must(t, Failure(apply(t, m, cmd)))
	}
	return m
}

// wantSealed compares the certificates' keys, the files and the leases.
func wantSealed(t *testing.T, s *State, want string) {
	t.Helper()
	var all []string
	for _, c := range s.Certificates {
		all = append(all, fmt.Sprintf("%s=%s", c.GetHost(), c.GetSealedKey()))
	}
	for _, f := range s.Files {
		all = append(all, fmt.Sprintf("%s=%s", f.GetKey(), f.GetSealed()))
	}
	for _, l := range s.leases {
		all = append(all, l.GetName()+"="+l.GetHolder())
	}
	if got := strings.Join(all, " "); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAFailedOrderKeepsTheCertificate(t *testing.T) {
	m := machineAfter(t, obtained("a", "1"))
	before, retry := m.State(), timestamppb.New(epoch.Add(time.Hour))
	apply(t, m, putCertificate(&ipfv1.StoredCertificate{Host: "a", Failures: 1, Error: "down", NextAt: retry}))
	want := &ipfv1.StoredCertificate{Host: "a", Chain: []byte("1"), SealedKey: []byte("1"), Failures: 1, Error: "down", NextAt: retry}
	if got := m.State().Certificate("a"); !proto.Equal(got, want) {
		t.Errorf("after a failure: %v", got)
	}

	renew := func(host string) error {
		return Failure(apply(t, m, &ipfv1.Command{Time: timestamppb.New(epoch), Change: &ipfv1.Command_RenewCertificate{RenewCertificate: host}}))
	}
	if want.NextAt = timestamppb.New(epoch); renew("a") != nil || !proto.Equal(m.State().Certificate("a"), want) {
		t.Errorf("after a request to renew: %v", m.State().Certificate("a"))
	}
	if err := renew("b"); !errors.Is(err, errs.NotFound) {
		t.Errorf("renewing an unknown host: %v", err)
	}

	apply(t, m, obtained("a", "2"))
	if got := m.State().Certificate("a"); !proto.Equal(got, obtained("a", "2").GetPutCertificate()) {
		t.Errorf("after a success: %v", got)
	}
	if got := before.Certificate("a"); !proto.Equal(got, obtained("a", "1").GetPutCertificate()) {
		t.Errorf("an earlier state has changed: %v", got)
	}
	var events []string
	for e := range m.State().History.All() {
		events = append(events, fmt.Sprint(e.Summary.GetAction(), " ", e.Automatic()))
	}
	if got := fmt.Sprint(events); got != "[certificate_obtained true certificate_renewal_requested false certificate_obtained true]" || m.State().Format != 2 {
		t.Errorf("got the events %s, in format %d", got, m.State().Format)
	}
}

func TestDeletingCertificatesAndFiles(t *testing.T) {
	m := machineAfter(t, obtained("a", "1"), obtained("b", "2"), putFile("x/1", "3"), putFile("x/y/2", "4"), putFile("xy", "5"),
		&ipfv1.Command{Change: &ipfv1.Command_DeleteCertificate{DeleteCertificate: "a"}},
		&ipfv1.Command{Change: &ipfv1.Command_DeleteFiles{DeleteFiles: "x"}})
	wantSealed(t, m.State(), "b=2 xy=5")
}

func TestResealLeavesWhatWasReplacedMeanwhile(t *testing.T) {
	m := machineAfter(t, obtained("a", "old"), obtained("b", "newer"), putFile("x", "old"), putFile("y", "newer"))
	before := m.State()
	for _, name := range []string{"a", "b", "x", "y", "gone"} {
		apply(t, m, &ipfv1.Command{Change: &ipfv1.Command_Reseal_{Reseal: &ipfv1.Command_Reseal{Name: name, Old: []byte("old"), Sealed: []byte("again")}}})
	}
	wantSealed(t, m.State(), "a=again b=newer x=again y=newer")
	wantSealed(t, before, "a=old b=newer x=old y=newer")
}

func TestLeases(t *testing.T) {
	m := New()
	for _, step := range []struct {
		cmd    *ipfv1.Command
		err    error
		leases string
	}{
		{setLease("a", 0, 10), nil, "lock=a"},
		{setLease("b", 1, 10), errs.Exists, "lock=a"},
		{setLease("b", 2, 0), nil, "lock=a"}, // only the holder releases it
		{setLease("a", 5, 10), nil, "lock=a"},
		{setLease("b", 14, 10), errs.Exists, "lock=a"},
		{setLease("b", 15, 10), nil, "lock=b"},
		{setLease("a", 16, 10), errs.Exists, "lock=b"},
		{setLease("b", 17, 0), nil, ""},
	} {
		if err := Failure(apply(t, m, step.cmd)); !errors.Is(err, step.err) {
			t.Errorf("%v: got %v, want %v", step.cmd, err, step.err)
		}
		m = restored(t, snapshotBytes(t, m.Snapshot()))
		wantSealed(t, m.State(), step.leases)
	}
}

func TestCertificatesAndFilesAreLimited(t *testing.T) {
	for limit, put := range map[int]func(name, text string) *ipfv1.Command{MaxCertificates: obtained, maxFiles: putFile} {
		m := New()
		for i := range limit {
			must(t, Failure(apply(t, m, put(fmt.Sprint(i), "1"))))
		}
		if err := Failure(apply(t, m, put("more", "1"))); !errors.Is(err, errs.Limit) {
			t.Errorf("beyond %d: %v", limit, err)
		}
		must(t, Failure(apply(t, m, put("0", "2"))))

		backup := snapshotBytes(t, machineAfter(t, put("more", "1")).State().Backup())
		must(t, Failure(apply(t, m, &ipfv1.Command{Change: &ipfv1.Command_Restore{Restore: backup}})))
		if got := len(m.State().Certificates) + len(m.State().Files); got != limit {
			t.Errorf("after a restore there are %d, want %d", got, limit)
		}
	}
}

func TestRestoreAddsTheCertificatesThatTheClusterLacks(t *testing.T) {
	source := machineAfter(t, obtained("both", "old"), obtained("failed", "old"), obtained("lacking", "old"),
		putFile("acme/both", "old"), putFile("acme/lacking", "old"), putFile(ChallengeFiles+"/a", "old"), setLease("a", 0, time.Hour))
	backup := snapshotBytes(t, source.State().Backup())
	wantSealed(t, restored(t, backup).State(), "both=old failed=old lacking=old acme/both=old acme/lacking=old")
	wantSealed(t, restored(t, snapshotBytes(t, source.Snapshot())).State(),
		"both=old failed=old lacking=old acme/both=old acme/lacking=old challenges/a=old lock=a")

	m := machineAfter(t, obtained("both", "new"), obtained("own", "new"), putCertificate(&ipfv1.StoredCertificate{Host: "failed", Failures: 1}),
		putFile("acme/both", "new"), &ipfv1.Command{Change: &ipfv1.Command_Restore{Restore: backup}})
	wantSealed(t, m.State(), "both=new failed=old lacking=old own=new acme/both=new acme/lacking=old")
}
