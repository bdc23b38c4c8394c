package cli

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) policyCommand() *cobra.Command {
	return group("policy", "Show and change the settings of a scope", "ipfctl policy show", p.policySet(), p.policyShow())
}

func (p *program) policySet() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set --SETTING VALUE...",
		Short: "Change settings of a scope",
		Long:  "Change the settings that are given and keep the others. The scope is global\nunless --app is given.",
		Example: `  ipfctl policy set --app intranet --default deny
  ipfctl policy set --retention 30d --deny-body generic
  ipfctl policy set --deny-body page --contact help@example.com --page-template blocked.html
  ipfctl policy set --app shop --route '/admin/*' --mode observe`,
		Args: exactArgs(),
	}
	scope := p.scopeFlags(cmd)
	settings := settingFlags(cmd, policy.Settings)
	var names []string
	for _, s := range policy.Settings {
		names = append(names, "--"+s.Name)
	}

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		req := &ipfv1.SetPolicyRequest{Settings: settings}
		if req.Scope, err = scope.parse(); err != nil {
			return err
		}
		if len(req.Settings) == 0 {
			return usagef("nothing to change: give one or more of %s", strings.Join(names, ", "))
		}
		if err := readSettings(cmd, settings); err != nil {
			return err
		}
		return run(cmd, p, api.SetPolicy, req, func(resp *ipfv1.SetPolicyResponse) { p.showPolicy(resp.GetPolicy()) })
	}
	return cmd
}

// settingFlags adds a flag for each setting. The map that it returns gets those that are given.
func settingFlags(cmd *cobra.Command, settings []policy.Setting) map[string]string {
	given := map[string]string{}
	for _, s := range settings {
		cmd.Flags().Var(&settingFlag{s, given}, s.Name, s.Usage)
		if s.Form == policy.Document {
			completeFlag(cmd, s.Name, anyFile)
		} else {
			completeFlag(cmd, s.Name, oneOf(s.Choices...))
		}
	}
	return given
}

// readSettings replaces the paths among the given settings with the files' text, and checks all.
func readSettings(cmd *cobra.Command, given map[string]string) (err error) {
	for _, s := range policy.Settings {
		if path, ok := given[s.Name]; ok && s.Form == policy.Document && !strings.EqualFold(path, "none") {
			if given[s.Name], err = readDocument(path, cmd.InOrStdin()); err != nil {
				return errs.Invalid.Errorf("--%s: %v", s.Name, err)
			}
		}
	}
	return policy.CheckSettings(given)
}

// readDocument returns the text of a file that holds a setting's value.
func readDocument(path string, stdin io.Reader) (string, error) {
	const limit = 1 << 20 // far above what any setting takes, which then names its own limit
	data, err := readInput(path, stdin, limit+1)
	if err != nil {
		return "", err
	}
	if len(data) > limit {
		return "", fmt.Errorf("%s is far too large, at over %d MiB", path, limit>>20)
	}
	if _, err := x509.ParseCertificate(data); err == nil {
		return "", fmt.Errorf(`%s is a certificate in DER form; convert it to PEM with "openssl x509 -inform der"`, path)
	}
	text, err := textfile.Decode(data)
	if err == nil && strings.TrimSpace(text) == "" {
		err = fmt.Errorf("%s is empty; to clear the setting, give none", path)
	}
	return text, err
}

// A settingFlag stores one setting among those given. Repeats make a list, which
// a setting with a single value then refuses.
type settingFlag struct {
	policy.Setting
	given map[string]string
}

func (f *settingFlag) Set(value string) error {
	if earlier, ok := f.given[f.Name]; ok && earlier != value {
		if f.Form != policy.Words {
			return errors.New("it takes one value, and was given twice")
		}
		value = earlier + "," + value
	}
	f.given[f.Name] = value
	return nil
}

func (f *settingFlag) String() string { return f.given[f.Name] }

// Type is what help shows after the flag's name.
func (f *settingFlag) Type() string {
	if f.Form == policy.Document {
		return "FILE"
	}
	return cmp.Or(strings.Join(f.Choices, "|"), "VALUE")
}

func (p *program) policyShow() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show",
		Aliases: []string{"get"},
		Short:   "Show the settings of a scope",
		Example: "  ipfctl policy show\n  ipfctl policy show --app shop --route '/admin/*'",
	}
	scope := p.scopeFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		req := &ipfv1.GetPolicyRequest{}
		if req.Scope, err = scope.parse(); err != nil {
			return err
		}
		return run(cmd, p, api.GetPolicy, req, func(resp *ipfv1.GetPolicyResponse) { p.showPolicy(resp.GetPolicy()) })
	}
	return cmd
}

// showPolicy lists the known settings in their order, then any of a newer node.
func (p *program) showPolicy(pol *ipfv1.Policy) {
	p.printLine("Policy of scope %s", formatScope(pol.GetScope()))
	t := p.table("SETTING", "VALUE")
	rest := maps.Clone(pol.GetSettings())
	for _, s := range policy.Settings {
		if value, ok := rest[s.Name]; ok {
			t.row(s.Name, policy.Abridge(s.Name, value))
			delete(rest, s.Name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(rest)) {
		t.row(name, rest[name])
	}
	t.flush()
}
