package api

import (
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// onUpstream warns of an upstream whose certificate is not checked, and of settings for
// an upstream that have no effect.
func (n *noteList) onUpstream(state *policy.State, scope policy.Scope) {
	p, err := state.Policy(scope)
	if err != nil {
		return // the scope has since been deleted
	}
	var upstream string
	if app := state.App(scope.App); scope.Route != "" {
		upstream = app.Route(scope.Route).Upstream
	} else if app != nil {
		upstream = app.Upstream
	}
	switch t := &p.Transport; {
	case upstream == "" && (t.SetsTLS() || len(t.Upgrades) > 0):
		n.add("scope %s has no upstream of its own, so its upstream settings have no effect; give them where the upstream is named", scope)
	case t.SetsTLS() && !strings.HasPrefix(upstream, "https://"):
		n.add("%s gets no TLS, so the settings for its certificate in scope %s have no effect; write it with https://", upstream, scope)
	case t.Verify == policy.VerifyOff:
		n.add("scope %s does not check the certificate of %s, so anyone on the way can read and change its traffic; "+
			"prefer upstream-ca, or tls_trust_pool in a site file", scope, upstream)
	}
}
