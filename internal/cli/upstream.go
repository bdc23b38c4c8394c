package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// checkUpstreamSettings reads and checks the settings given with an upstream. It makes sure
// that the node knows them, since an older one would make the change without them.
func (p *program) checkUpstreamSettings(cmd *cobra.Command, given map[string]string) error {
	if err := readSettings(cmd, given); err != nil || len(given) == 0 {
		return err
	}
	resp, err := call(cmd.Context(), p, api.GetPolicy, &ipfv1.GetPolicyRequest{})
	if err != nil {
		return err
	}
	for _, s := range policy.UpstreamSettings {
		if _, isGiven := given[s.Name]; isGiven && resp.GetPolicy().GetSettings()[s.Name] == "" {
			return fmt.Errorf("the node's version of ipf does not know --%s; upgrade it first", s.Name)
		}
	}
	return nil
}

// withUpstream is an application or a route.
type withUpstream interface {
	GetUpstream() string
	GetUpstreamSettings() map[string]string
}

// formatUpstream returns the upstream of a scope with its settings, or "" if it has none.
func formatUpstream(scope withUpstream) string {
	var settings []string
	for _, s := range policy.UpstreamSettings {
		if value, ok := scope.GetUpstreamSettings()[s.Name]; ok {
			settings = append(settings, strings.TrimPrefix(s.Name, "upstream-")+" "+policy.Abridge(s.Name, value))
		}
	}
	if len(settings) == 0 || scope.GetUpstream() == "" {
		return scope.GetUpstream()
	}
	return scope.GetUpstream() + " [" + strings.Join(settings, "; ") + "]"
}
