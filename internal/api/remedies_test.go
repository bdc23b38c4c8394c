package api

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
)

func TestRemediesLetTheClientIn(t *testing.T) {
	random, now := rand.New(rand.NewPCG(1, 2)), time.Now()
	shop, admin := policy.Scope{App: "shop"}, policy.Scope{App: "shop", Route: "/it's/*"}
	scopes := []policy.Scope{policy.Global, shop, admin}
	clients := []string{"192.0.2.7", "2001:0:1:2:3:4:3fff:fdf8"} // the second is the first behind Teredo
	prefixes := []string{"192.0.2.7/32", "192.0.2.0/24", "2001:0:1:2:3:4:3fff:fdf8/128", "2001::/32"}
	service, commands := &Service{Limiter: ban.New(ban.Config{})}, map[string]bool{}
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	for range 500 {
		e := policy.NewState().Edit(now)
		check(e.CreateApp(policy.App{Name: "shop", Hosts: []string{"shop.test"}}))
		check(e.CreateRoute(admin, ""))
		for _, scope := range scopes {
			check(e.SetPolicy(scope, map[string]string{"default": oneOf(random, "allow", "deny"), "precedence": oneOf(random, "deny-wins", "longest-prefix")}))
		}
		for range random.IntN(8) {
			a := policy.Addition{
				Scope: oneOf(random, scopes...), Action: oneOf(random, policy.Deny, policy.Deny, policy.Allow),
				Source: oneOf(random, policy.Manual, policy.Auto, "feed:x"),
			}
			_, _, err := e.AddRules(a, []netip.Prefix{netip.MustParsePrefix(oneOf(random, prefixes...))})
			check(err)
		}
		state := must(e.Commit())
		req := policy.Request{Client: netip.MustParseAddr(oneOf(random, clients...)), Host: "shop.test", Path: must(policy.ParsePath("/it's/x")), Time: now}
		host := netip.PrefixFrom(req.Client, req.Client.BitLen())
		remedies := service.standing(&fsm.State{State: state}, req).remedies()
		if state.Decide(req, nil).Allowed() != (len(remedies) == 0) {
			t.Fatalf("the verdict is %+v, and the remedies are %v", state.Decide(req, nil), remedies)
		}

		e = state.Edit(now)
		for _, r := range remedies {
			commands[r.GetCommand()] = true
			if p, err := state.Policy(must(wire.ParseScope(r.GetScope()))); err != nil || r.GetOpensAllowlist() != (r.GetScope() != nil && p.Default == policy.Deny) {
				t.Fatalf("%v is wrong about opening an allowlist", r)
			}
			switch r.GetAction() {
			case remedyUnban:
				must(e.DeleteRules(unbanFilter(state, host, now), true))
			case remedyDelete:
				must(e.DeleteRules(policy.Filter{IDs: []uint64{r.GetRuleId()}}, false))
			default:
				a := policy.Addition{Scope: must(wire.ParseScope(r.GetScope())), Action: policy.Action(r.GetAction()), Source: policy.Manual}
				_, _, err := e.AddRules(a, []netip.Prefix{host})
				check(err)
			}
		}
		if v := must(e.Commit()).Decide(req, nil); !v.Allowed() {
			t.Fatalf("after %v the verdict is %+v", remedies, v.Deciding())
		}
	}
	for _, want := range []string{"ipfctl unban 192.0.2.7", "ipfctl rule delete 1", "ipfctl trust 192.0.2.7 --ttl 7d", `ipfctl allow 192.0.2.7 --app shop --route '/it'\''s/*'`} {
		if !commands[want] {
			t.Errorf("%q was never a remedy", want)
		}
	}
}

func oneOf[T any](random *rand.Rand, values ...T) T { return values[random.IntN(len(values))] }
