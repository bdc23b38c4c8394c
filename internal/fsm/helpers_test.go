package fsm

import (
	"bytes"
	"flag"
	"net/netip"
	"os"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil { // the command line may give another
		panic(err)
	}
	os.Exit(m.Run())
}

// A failer is a test, a benchmark or a property.
type failer interface {
	Helper()
	Fatal(...any)
}

func must(t failer, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

func applyAt(t failer, m *Machine, index uint64, cmd *ipfv1.Command) *ipfv1.Result {
	need, err := Needs(cmd)
	if err != nil {
		need.Format = 1 // only the versions of that format log what they do not know
	}
	entry, err := Encode(cmd, need.Format)
	must(t, err)
	result, err := m.Apply(index, entry)
	must(t, err)
	return result
}

func apply(t failer, m *Machine, cmd *ipfv1.Command) *ipfv1.Result {
	return applyAt(t, m, m.State().Index+1, cmd)
}

func snapshotBytes(t failer, s *Snapshot) []byte {
	var b bytes.Buffer
	must(t, s.Write(&b))
	return b.Bytes()
}

func restored(t failer, snapshot []byte) *Machine {
	m, err := Restore(bytes.NewReader(snapshot))
	must(t, err)
	return m
}

// denyCommand denies count scattered addresses, starting with the first-th.
func denyCommand(key string, at time.Time, first, count int) *ipfv1.Command {
	var packed []byte
	for i := range count {
		n := uint32(first+i) * 2654435761 // odd, so no two are alike
		packed = netaddr.AppendPacked(packed, netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}), 32))
	}
	return &ipfv1.Command{Key: []byte(key), Time: timestamppb.New(at), Change: &ipfv1.Command_AddRules_{
		AddRules: &ipfv1.Command_AddRules{Action: "deny", Source: "manual", Prefixes: packed},
	}}
}
