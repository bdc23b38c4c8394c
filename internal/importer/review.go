package importer

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// Review refuses a list that is broken or at odds with the options, and takes out what is
// to be skipped. It warns of what may surprise, even if it refuses the list.
func (im *Import) Review() (warnings []string, _ error) {
	list, action := im.list, im.options.action()
	im.warnings = slices.Clone(list.Notes)
	if err := im.check(); err != nil {
		return im.warnings, err
	}
	for _, a := range policy.Actions {
		if n := list.Stated[a]; n > 0 && a != action && list.Scope == "" {
			im.warn("the file itself says %s for %s, so the action there is not %s", a, entries(n), action)
		}
	}
	if rules := im.Rules(); rules[policy.Allow] > 0 && rules[policy.Deny] > 0 && list.Scope == "" {
		im.warn("where an allow and a deny overlap, the scope's precedence decides and not the file's order; see \"ipfctl policy show\"")
	}
	if list.Masked > 0 {
		im.warn("%s had host bits set, which were cleared", entries(list.Masked))
	}
	im.reviewPrefixes()
	return im.warnings, nil
}

func (im *Import) check() error {
	list, o := im.list, im.options
	unstated := list.Entries
	for _, n := range list.Stated {
		unstated -= n
	}
	// Other programs' current bans may well be none, and so may a scope's rules.
	mayBeEmpty := strings.HasPrefix(list.Format, "ipf-") || list.Format == "crowdsec" || list.Format == "fail2ban"
	switch {
	case list.Entries+list.Broken == 0 && list.Unselected > 0 && !mayBeEmpty:
		return im.refuse("has no entry that --select matches, among %d", list.Unselected)
	case list.Format == "hosts-deny" && o.Action == "" && unstated > 0 && strings.Contains(filepath.Base(o.Name), "allow"):
		return im.refuse("seems to be a hosts.allow, which is written like a hosts.deny: say which it is with --action")
	case list.Entries == 0 && (list.Broken > 0 || !mayBeEmpty):
		return im.refuse("has no address, prefix or range to import")
	case list.Broken > 0 && !o.SkipInvalid:
		return im.refuse("has %s that cannot be read, so nothing was changed; --skip-invalid imports the rest", entries(list.Broken))
	case !list.Complete && !o.SkipInvalid:
		return im.refuse("seems to be cut off, so nothing was changed; --skip-invalid imports what is there")
	case o.Action != "" && list.Entries > 0 && unstated == 0 && list.Stated[o.Action] == 0:
		return im.refuse("names another action for every entry, and --action %s is only for entries that name none; nothing was changed", o.Action)
	case list.Scope != "" && list.Scope != policy.Global.String() && o.Scope == nil:
		return im.refuse("was exported from the scope %.120q: say where it goes with --app, --route or --global", list.Scope)
	}
	return nil
}

// reviewPrefixes skips private prefixes or warns of them, and warns of
// rules for everyone.
func (im *Import) reviewPrefixes() {
	var private int
	var example netip.Prefix
	for i := range im.list.Runs {
		run := &im.list.Runs[i]
		run.Prefixes = slices.DeleteFunc(run.Prefixes, func(p netip.Prefix) bool {
			switch {
			case !iplist.Private(p):
			case im.options.SkipPrivate:
				im.skippedPrivate++
				return true
			case p.Bits() == 0:
				im.warn("%s %s covers every address of its family", run.Action, p)
			default:
				if private++; private == 1 {
					example = p
				}
			}
			return false
		})
	}
	if private > 0 {
		im.warn("the list has private, loopback or link-local ranges (%d, such as %s); --skip-private leaves them out", private, example)
	}
}

func (im *Import) warn(format string, args ...any) {
	im.warnings = append(im.warnings, fmt.Sprintf(format, args...))
}

func (im *Import) refuse(format string, args ...any) error {
	return errs.Invalid.Errorf("%s %s", im.options.Name, fmt.Sprintf(format, args...))
}

func entries(n int) string {
	if n == 1 {
		return "1 entry"
	}
	return fmt.Sprintf("%d entries", n)
}
