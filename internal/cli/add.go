package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// addCommand returns the command that adds rules with one action, such as "ipfctl deny".
func (p *program) addCommand(info policy.ActionInfo) *cobra.Command {
	action, example := string(info.Action), "  ipfctl "+string(info.Action)+" "
	cmd := &cobra.Command{
		Use:   action + " CIDR|@LIST|ASN...",
		Short: info.Summary,
		Long: info.Help + `

A range, a netmask or 192.0.2.* makes one rule for each prefix that it takes.
@NAME is a list, and AS64500 an autonomous system.

The scope is global unless --app is given. Separate prefixes by spaces or commas;
if one is bad, none is added. Adding a rule again replaces its reason and expiry;
"ipfctl rule edit" changes only one of them.`,
		Example:     example + strings.Join(info.Examples, "\n"+example),
		Annotations: map[string]string{verifyCommandKey: "ipfctl rule list"},
	}
	req := &ipfv1.AddRulesRequest{Action: action}
	var expires string
	scope := p.scopeFlags(cmd)
	termsFlags(cmd, &req.Ttl, &expires, &req.Reason)
	dryRun := cmd.Flags().Bool("dry-run", false, "show what would happen, and change nothing")
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask about a very wide prefix or a trusted proxy")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if len(args) == 0 {
			return usagef("missing an address or prefix, such as 203.0.113.0/24")
		}
		if req.Prefixes, err = checkEntries("prefix", args, policy.Set.CheckForRule); err != nil {
			return err
		}
		if req.Scope, err = scope.parse(); err != nil {
			return err
		}
		if req.ExpiresAt, err = checkRuleFlags(&req.Ttl, expires, req.Reason); err != nil {
			return err
		}
		if *dryRun {
			return p.previewRules(cmd.Context(), req)
		}
		var shown []string
		if !*yes && p.interactive(cmd.InOrStdin()) {
			if shown, err = p.confirmRules(cmd, req); err != nil {
				return err
			}
		}
		resp, err := call(cmd.Context(), p, api.AddRules, req)
		if err != nil {
			return err
		}
		if !p.json {
			resp.Notes = slices.DeleteFunc(resp.Notes, func(note string) bool { return slices.Contains(shown, note) })
		}
		return p.print(resp, func() { p.showAdded(resp) })
	}
	return cmd
}

// termsFlags adds --ttl, --expires and --reason, for [checkRuleFlags].
func termsFlags(cmd *cobra.Command, ttl, expires, reason *string) {
	singleFlag(cmd, ttl, "ttl", "how long the rule lasts: a `DURATION` such as 90s, 1h or 7d, or never")
	singleFlag(cmd, expires, "expires", "the `DATE` when the rule ends: YYYY-MM-DD [HH:MM] in UTC, or RFC 3339")
	cmd.Flags().StringVar(reason, "reason", "", "`TEXT` that says why; refused clients may be shown it")
	completeFlag(cmd, "ttl", oneOf("1h", "1d", "7d", "30d", "never"))
}

func (p *program) previewRules(ctx context.Context, req *ipfv1.AddRulesRequest) error {
	preview, err := call(ctx, p, api.PreviewRules, &ipfv1.PreviewRulesRequest{Add: req})
	if err != nil {
		return err
	}
	resp := preview.GetResult()
	err = p.print(resp, func() {
		p.printLine("Dry run: %s to add and %d to update. Nothing was changed.", count(resp.GetAdded(), "rule"), len(resp.GetRules())-int(resp.GetAdded()))
		p.showRules(resp.GetRules())
	})
	p.printNotes(nil, preview.GetStale())
	return err
}

// confirmRules asks before rules that the node warns of, and returns the notes that it has shown.
func (p *program) confirmRules(cmd *cobra.Command, req *ipfv1.AddRulesRequest) (shown []string, _ error) {
	preview, err := call(cmd.Context(), p, api.PreviewRules, &ipfv1.PreviewRulesRequest{Add: req})
	if failure, ok := errors.AsType[*client.Error](err); ok && failure.Code == codes.Unimplemented {
		return nil, nil // an older node has no warnings
	}
	if err != nil || len(preview.GetWarnings()) == 0 {
		return nil, err
	}
	shown = preview.GetResult().GetNotes()
	for _, note := range shown {
		p.printStderr("warning: " + note)
	}
	return shown, p.confirm(cmd.Context(), cmd.InOrStdin(), "Go ahead?")
}

// checkEntries returns addresses and sets as they were typed, so that the node can say
// which had host bits set.
func checkEntries(what string, args []string, check func(policy.Set) error) ([]string, error) {
	items, err := splitItems(what, args)
	items = joinSpaced(items)
	for _, text := range items {
		if policy.NamesSet(text) {
			_, err = new(policy.Entries).Add(text, check)
		} else {
			_, _, err = iplist.ParseEntry(text)
		}
		if err != nil {
			return nil, err
		}
	}
	return items, err
}

// joinSpaced puts together again "FIRST - LAST", and a network with the netmask after it.
func joinSpaced(items []string) (joined []string) {
	for i, item := range items {
		last := len(joined) - 1
		switch {
		case last >= 0 && (item == "-" || items[i-1] == "-"):
			joined[last] += item
		case last >= 0 && strings.HasPrefix(item, "255.") && isNetwork(joined[last]+"/"+item):
			joined[last] += "/" + item
		default:
			joined = append(joined, item)
		}
	}
	return joined
}

func isNetwork(text string) bool {
	prefixes, masked, err := iplist.ParseEntry(text)
	return err == nil && !masked && !prefixes[0].IsSingleIP()
}

// checkRuleFlags checks --ttl, --expires and --reason. It trims ttl, and returns the
// time in expires, if any.
func checkRuleFlags(ttl *string, expires, reason string) (at *timestamppb.Timestamp, _ error) {
	switch *ttl = strings.TrimSpace(*ttl); {
	case *ttl != "" && expires != "":
		return nil, usagef("give --ttl or --expires, not both")
	case expires != "":
		t, err := parse.Time(expires)
		if at = timestamppb.New(t); err == nil && !t.After(time.Now()) {
			err = errs.BadValue("date", expires, formatTime(at)+" is in the past")
		}
		if err != nil {
			return nil, fmt.Errorf("--expires: %w", err)
		}
	case *ttl != "" && !strings.EqualFold(*ttl, "never"):
		if _, err := parse.Duration(*ttl); err != nil {
			return nil, fmt.Errorf("--ttl: %w", err)
		}
	}
	return at, policy.CheckReason(reason)
}

func (p *program) showAdded(resp *ipfv1.AddRulesResponse) {
	added := int(resp.GetAdded())
	switch updated := len(resp.GetRules()) - added; {
	case updated == 0:
		p.printLine("Added %s.", count(added, "rule"))
	case added == 0:
		p.printLine("Updated the reason and expiry of %s.", count(updated, "existing rule"))
	default:
		p.printLine("Added %s and updated the reason and expiry of %s.", count(added, "rule"), count(updated, "existing rule"))
	}
	p.showRules(resp.GetRules())
}
