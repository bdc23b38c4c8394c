package api

import (
	"flag"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ipf-cluster/ipf/internal/policy"
)

var t0 = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func addRules(e *policy.Editor, a policy.Addition, prefixes ...netip.Prefix) {
	_, added, err := e.AddRules(a, prefixes)
	must(added, err)
}

func pick[T any](t *rapid.T, label string, from ...T) T {
	return rapid.SampledFrom(from).Draw(t, label)
}

func numberedHost(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}), 32)
}

func TestPageIsASliceOfSelect(t *testing.T) {
	must(0, flag.Set("rapid.seed", "1"))
	rapid.Check(t, func(t *rapid.T) {
		e := policy.NewState().Edit(t0)
		for i := range rapid.IntRange(0, 30).Draw(t, "rules") {
			a := policy.Addition{Action: pick(t, "action", policy.Deny, policy.Allow), Source: policy.Manual}
			a.Expires = pick(t, "expiry", time.Time{}, t0.Add(time.Minute), t0.Add(time.Second), t0.Add(time.Hour))
			addRules(e, a, numberedHost(i))
		}
		s, now := must(e.Commit()), t0.Add(time.Minute)
		f := policy.Filter{Action: pick(t, "filter", "", policy.Deny)}
		w := ruleWindow{NewestFirst: rapid.Bool().Draw(t, "newest"), Size: rapid.IntRange(1, 8).Draw(t, "size")}

		want := slices.Collect(must(s.Select(f, 0, now)))
		if w.NewestFirst {
			slices.Reverse(want)
		}
		total := 0
		if rapid.IntRange(0, 2).Draw(t, "by key") == 0 {
			w.After = rapid.Uint64Range(1, 32).Draw(t, "after")
			want = slices.DeleteFunc(want, func(r *policy.Rule) bool { return r.ID == w.After || (r.ID > w.After) == w.NewestFirst })
		} else {
			w.Skip, total = rapid.IntRange(0, 20).Draw(t, "skip"), len(want)
			want = want[min(w.Skip, total):]
		}
		more := len(want) > w.Size
		want = want[:min(w.Size, len(want))]
		if got := must(pageOfRules(s, f, w, now)); !slices.EqualFunc(got.Rules, want, func(a, b *policy.Rule) bool { return *a == *b }) || got.More != more || got.Total != total {
			t.Fatalf("%+v: got %+v, want %v, more %t, total %d", w, got, want, more, total)
		}
	})
}

func BenchmarkPage(b *testing.B) {
	hosts := make([]netip.Prefix, 1_000_000)
	for i := range hosts {
		hosts[i] = numberedHost(i)
	}
	e := policy.NewState().Edit(t0)
	addRules(e, policy.Addition{Action: policy.Deny, Source: policy.Manual, Reason: "Scanner"}, hosts...)
	s := must(e.Commit())
	for name, f := range map[string]policy.Filter{"all": {}, "action": {Action: policy.Deny}, "text": {Text: "scan"}, "address": {Overlaps: hosts[7]}} {
		for place, skip := range map[string]int{"first": 0, "middle": len(hosts) / 2} {
			b.Run(name+"/"+place, func(b *testing.B) {
				for b.Loop() {
					must(pageOfRules(s, f, ruleWindow{NewestFirst: true, Skip: skip, Size: 100}, t0))
				}
			})
		}
	}
}
