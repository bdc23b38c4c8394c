package webhook

import (
	"strings"
	"testing"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func TestNoticesTellEachChangeOnce(t *testing.T) {
	p := probe{kind: "member", appeared: "joined", vanished: "left", failed: "failed", recovered: "recovered"}
	well := func(id string) finding { return finding{id: id, name: id} }
	down := func(id string, unsure bool) finding {
		return finding{id: id, name: id, problem: "down", unsure: unsure}
	}
	var known *ipfv1.Conditions
	for _, look := range []struct {
		found []finding
		want  string
	}{
		{[]finding{well("a"), down("b", false), well("c")}, "failed b: down"},
		{[]finding{well("a"), down("b", true), down("c", true)}, ""},
		{[]finding{well("a"), well("b"), down("c", false)}, "recovered b, failed c: down"},
		{[]finding{down("d", false), well("b")}, "left a, left c, joined d, failed d: down"},
	} {
		// Only one step is taken at a time, as if each were a leader's last.
		var got []string
		for steps := p.notices(known, look.found); len(steps) > 0; steps = p.notices(known, look.found) {
			known, got = steps[0].GetConditions(), append(got, steps[0].GetEvent()+" "+steps[0].GetDetail())
		}
		if strings.Join(got, ", ") != look.want {
			t.Errorf("got %q, want %q", got, look.want)
		}
	}
}
