package fsm

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// MaxProxyLists is the most lists that one node can trust. It is part of the log format.
const MaxProxyLists = 16

func (x *transaction) editList(c *ipfv1.Command_EditList) error {
	add, err := wire.ParseEntries(c.GetAdd().GetPrefixes(), c.GetAdd().GetSets())
	if err != nil {
		return err
	}
	remove, err := wire.ParseEntries(c.GetRemove().GetPrefixes(), c.GetRemove().GetSets())
	if err != nil {
		return err
	}
	action, detail := "list_changed", c.GetName()
	if c.GetCreate() {
		if action, err = "list_created", x.CreateList(c.GetName(), false); err != nil {
			return err
		}
	}
	l, err := x.View().FindList(c.GetName())
	if err != nil {
		return err
	}
	if err := checkOwnMembers(l, remove); err != nil {
		return err
	}
	added, removed, err := x.ChangeList(l.Name, policy.Manual, add, remove)
	if err != nil {
		return err
	}
	x.result.Count, x.result.Removed = uint32(added), uint32(removed)
	if removed > 0 {
		detail += ", removed " + strings.Join(remove.Strings(), " ")
	}
	if added > 0 {
		detail += ", added " + strings.Join(add.Strings(), " ")
	}
	if c.GetCreate() || added+removed > 0 {
		x.setEvent(action, nil, detail)
	}
	return x.checkListChanges()
}

// checkOwnMembers fails on the first entry that no person or file has put in l.
func checkOwnMembers(l *policy.List, entries policy.Entries) error {
	missing := l.Part(policy.File).Missing(l.Part(policy.Manual).Missing(entries))
	if missing.Len() == 0 {
		return nil
	}
	first := policy.Entries{Sets: missing.Sets[:min(1, len(missing.Sets))]}
	if first.Len() == 0 {
		first.Prefixes = missing.Prefixes[:1]
	}
	for _, part := range l.Parts {
		if part.Missing(first).Len() == 0 {
			return errs.Invalid.Errorf("%s is in list %q by %s, and would come back at the next download", first.Strings()[0], l.Name, part.Source)
		}
	}
	return errs.NotFound.Errorf("list %q has no member %s", l.Name, first.Strings()[0])
}

func (x *transaction) deleteList(name string) error {
	x.setEvent("list_deleted", nil, name)
	if err := x.DeleteList(name); err != nil {
		return err
	}
	return x.checkListChanges()
}

// checkListChanges refuses a command that has deleted a feed's list, or has changed a
// trusted one without the right to.
func (x *transaction) checkListChanges() error {
	for _, stored := range x.state.Feeds {
		if f := stored.GetFeed(); f.GetList() != "" && x.View().List(f.GetList()) == nil {
			return errs.InUse.Errorf("list %q is filled by feed %q; delete that first", f.GetList(), f.GetName())
		}
	}
	for _, node := range x.state.ProxyLists {
		for _, name := range node.GetLists() {
			if x.View().List(name) != x.state.List(name) && !x.cmd.GetByAdmin() {
				return errProxyList(name)
			}
		}
	}
	return nil
}

// Whoever can add an address to such a list can claim to be any client.
func errProxyList(name string) error {
	return errs.Forbidden.Errorf("a node has list %q in --trusted-proxies, so changing it needs the admin role", name)
}

// TrustedBy returns the ids of the nodes that have a list in --trusted-proxies.
func (s *State) TrustedBy(list string) (nodes []string) {
	for _, node := range s.ProxyLists {
		if slices.Contains(node.GetLists(), list) {
			nodes = append(nodes, node.GetNode())
		}
	}
	return nodes
}

func (x *transaction) setProxyLists(c *ipfv1.ProxyLists) error {
	if len(c.GetLists()) > MaxProxyLists {
		return errs.Limit.Errorf("a node can trust at most %d lists", MaxProxyLists)
	}
	all := without(x.state.ProxyLists, func(old *ipfv1.ProxyLists) bool { return old.GetNode() == c.GetNode() })
	if len(c.GetLists()) > 0 {
		all = append(slices.Clip(all), c)
	}
	x.state.ProxyLists = all
	x.setEvent("proxy_lists_set", nil, fmt.Sprintf("node %s trusts %v", c.GetNode(), c.GetLists()))
	return nil
}

func (x *transaction) resolveHosts(c *ipfv1.Command_ResolveHosts) error {
	resolutions, err := wire.ParseHosts(c.GetHosts())
	x.SetResolutions(resolutions)
	var details []string
	for _, host := range c.GetHosts() {
		details = append(details, strings.TrimSpace(fmt.Sprintf("%s %v %s", host.GetName(), host.GetAddresses(), host.GetError())))
	}
	x.setEvent(hostsResolved, nil, strings.Join(details, ", "))
	return err
}
