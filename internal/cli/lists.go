package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	listNameArg = "the list's name"
	memberHelp  = `A member is an address, a prefix, a range, an autonomous system such as AS64500,
or a host name, which the leader keeps resolved. With /64 after a host name, each
of its IPv6 addresses stands for that whole prefix.`
)

func (p *program) listCommand() *cobra.Command {
	cmd := group("list", "Manage named lists of addresses, host names and ASNs", "ipfctl list show",
		p.listCreate(), p.listEdit("add"), p.listEdit("remove"), p.listShow(), p.listDelete())
	cmd.Long = "Manage named lists. A rule for @NAME covers the list's members, so one edit\nchanges every scope that uses it. To see rules, use \"ipfctl rule list\"."
	return cmd
}

// parseListArgs reads a list's name and the members after it.
func parseListArgs(args []string) (name string, members []string, err error) {
	if len(args) == 0 {
		return "", nil, usagef("missing %s", listNameArg)
	}
	if _, _, err := iplist.ParseEntry(args[0]); err == nil {
		return "", nil, usagef("want %s before the address %.120q", listNameArg, args[0])
	}
	if name, err = policy.ParseListName(args[0]); err != nil {
		return "", nil, err
	}
	members, err = checkEntries("member", args[1:], policy.Set.CheckForList)
	return name, members, err
}

func (p *program) listCreate() *cobra.Command {
	return &cobra.Command{
		Use:     "create NAME [MEMBER...]",
		Short:   "Create a list",
		Long:    "Create a list.\n\n" + memberHelp,
		Example: "  ipfctl list create office 192.0.2.0/24 home.example.net\n  ipfctl allow @office --app shop",
		RunE: func(cmd *cobra.Command, args []string) error {
			name, members, err := parseListArgs(args)
			if err != nil {
				return err
			}
			return run(cmd, p, api.CreateList, &ipfv1.CreateListRequest{Name: name, Members: members}, func(resp *ipfv1.CreateListResponse) {
				p.printLine("Created list %s with %s.", name, count(resp.GetList().GetSize(), "member"))
				p.showResolved(resp.GetList(), members)
			})
		},
	}
}

// listEdit returns the command "add" or "remove".
func (p *program) listEdit(verb string) *cobra.Command {
	short := map[string]string{"add": "Add members to a list", "remove": "Remove members from a list"}[verb]
	return &cobra.Command{
		Use:               verb + " NAME MEMBER...",
		Short:             short,
		Long:              short + ", all or none.\n\n" + memberHelp,
		Example:           "  ipfctl list " + verb + " office 198.51.100.7 vpn.example.net",
		ValidArgsFunction: firstArg(p.completeFrom(p.listNames)),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, members, err := parseListArgs(args)
			req := &ipfv1.UpdateListRequest{Name: name}
			switch {
			case err != nil:
				return err
			case len(members) == 0:
				return usagef("missing a member to %s", verb)
			case verb == "add":
				req.Add = members
			default:
				req.Remove = members
			}
			return run(cmd, p, api.UpdateList, req, func(resp *ipfv1.UpdateListResponse) {
				p.printLine("List %s has %s: %d added, %d removed.", name, count(resp.GetList().GetSize(), "member"), resp.GetAdded(), resp.GetRemoved())
				p.showResolved(resp.GetList(), req.GetAdd())
			})
		},
	}
}

// showResolved prints the addresses of the host names among members.
func (p *program) showResolved(l *ipfv1.List, members []string) {
	for _, member := range members {
		if host := findHost(l, member); len(host.GetAddresses()) > 0 {
			p.printLine("%s is %s.", host.GetName(), strings.Join(host.GetAddresses(), " "))
		}
	}
}

// findHost returns the lookup of a member, or nil if that is no host name.
func findHost(l *ipfv1.List, member string) *ipfv1.Host {
	set, _ := policy.ParseSet(member)
	if i := slices.IndexFunc(l.GetHosts(), func(h *ipfv1.Host) bool { return h.GetName() == set.HostName() }); i >= 0 {
		return l.GetHosts()[i]
	}
	return nil
}

func (p *program) listShow() *cobra.Command {
	return &cobra.Command{
		Use:               "show [NAME]",
		Aliases:           []string{"ls", "list"},
		Short:             "Show every list, or the members of one",
		Example:           "  ipfctl list show\n  ipfctl list show office -o json",
		Args:              maxArgs(1),
		ValidArgsFunction: firstArg(p.completeFrom(p.listNames)),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return run(cmd, p, api.ListLists, &ipfv1.ListListsRequest{}, p.showLists)
			}
			name, err := policy.ParseListName(args[0])
			if err != nil {
				return err
			}
			whole := new(ipfv1.GetListResponse)
			whole.Stale, err = eachItem(func(token string) (*ipfv1.GetListResponse, error) {
				resp, err := call(cmd.Context(), p, api.GetList, &ipfv1.GetListRequest{Name: name, PageSize: pageSize, PageToken: token})
				whole.List = resp.GetList()
				return resp, err
			}, (*ipfv1.GetListResponse).GetMembers, func(m *ipfv1.ListMember) error {
				whole.Members = append(whole.Members, m)
				return nil
			})
			if err != nil {
				return err
			}
			return p.print(whole, func() { p.showList(whole.GetList(), whole.GetMembers()) })
		},
	}
}

func (p *program) showLists(resp *ipfv1.ListListsResponse) {
	if len(resp.GetLists()) == 0 {
		p.printLine("No lists.")
		return
	}
	t := p.table("NAME", "MEMBERS", "FEEDS", "USED BY")
	for _, l := range resp.GetLists() {
		t.row(l.GetName(), formatNumber(l.GetSize()), strings.Join(l.GetFeeds(), " "), formatUsers(l))
	}
	t.flush()
	for _, l := range resp.GetLists() {
		for _, host := range l.GetHosts() {
			if host.GetError() != "" {
				p.printLine("In list %s, %s is %s", l.GetName(), host.GetName(), formatHost(host))
			}
		}
	}
}

func (p *program) showList(l *ipfv1.List, members []*ipfv1.ListMember) {
	t := p.table()
	t.row("List:", "@"+l.GetName())
	t.row("Members:", formatNumber(l.GetSize()))
	t.row("Feeds:", strings.Join(l.GetFeeds(), " "))
	t.row("Used by:", formatUsers(l))
	t.flush()
	if len(members) == 0 {
		return
	}
	p.printLine("")
	t = p.table("MEMBER", "SOURCE", "DETAIL")
	for _, m := range members {
		detail := m.GetAsName()
		if host := findHost(l, m.GetMember()); host != nil {
			detail = formatHost(host)
		}
		t.row(m.GetMember(), m.GetSource(), detail)
	}
	t.flush()
}

func formatUsers(l *ipfv1.List) string {
	var users []string
	for _, r := range l.GetRules() {
		users = append(users, r.GetAction()+" in "+formatScope(r.GetScope()))
	}
	users = slices.Compact(users) // from two sources
	if more := int(l.GetRuleCount()) - len(l.GetRules()); more > 0 {
		users = append(users, fmt.Sprint(more, " more"))
	}
	if nodes := len(l.GetTrustedBy()); nodes > 0 {
		users = append(users, "--trusted-proxies of "+count(nodes, "node"))
	}
	return strings.Join(users, ", ")
}

func formatHost(host *ipfv1.Host) string {
	addresses := strings.Join(host.GetAddresses(), " ")
	switch {
	case host.GetError() == "":
		return cmp.Or(addresses, host.GetState())
	case addresses == "":
		addresses = "it covers nobody"
	default:
		addresses = "keeping " + addresses
	}
	return fmt.Sprintf("stale since %s: %s; %s", formatTime(host.GetFailingSince()), host.GetError(), addresses)
}

func (p *program) listDelete() *cobra.Command {
	return &cobra.Command{
		Use:               "delete NAME",
		Short:             "Delete a list that no rule or feed uses",
		Example:           "  ipfctl list delete office",
		Args:              exactArgs(listNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.listNames)),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := policy.ParseListName(args[0])
			if err != nil {
				return err
			}
			return run(cmd, p, api.DeleteList, &ipfv1.DeleteListRequest{Name: name}, func(*ipfv1.DeleteListResponse) { p.printLine("Deleted list %s.", name) })
		},
	}
}

func (p *program) listNames(ctx context.Context, offer func(string)) {
	resp, _ := call(ctx, p, api.ListLists, &ipfv1.ListListsRequest{})
	for _, l := range resp.GetLists() {
		offer(l.GetName())
	}
}
