package iplist

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// actionWord returns the action that a word stands for, if any.
func actionWord(s string) policy.Action {
	if len(s) < 3 || len(s) > 12 || isDigit(s[0]) {
		return ""
	}
	switch strings.ToLower(s) {
	case "deny", "denied", "denylist", "block", "blocked", "blocklist", "blacklist", "blacklisted", "ban", "banned", "drop", "reject":
		return policy.Deny
	case "allow", "allowed", "allowlist", "allowlisted", "allow-list", "allow list", "accept", "permit", "permitted", "pass",
		"whitelist", "whitelisted", "white-list", "white list", "safelist":
		return policy.Allow
	case "trust", "trusted":
		return policy.Trust
	}
	return ""
}

func letsThrough(a policy.Action) bool { return a == policy.Allow || a == policy.Trust }

// mentionsAllow reports whether free text has a word that can hardly mean anything but allow.
func mentionsAllow(s string) bool {
	s = strings.ToLower(s)
	if !strings.Contains(s, "allow") && !strings.Contains(s, "list") && !strings.Contains(s, "permit") {
		return false
	}
	return slices.ContainsFunc(words(s), func(w string) bool { return actionWord(w) == policy.Allow })
}

// words splits a name such as "ipv6Prefix" or "Start IP" into words in lower case.
func words(name string) []string {
	var b strings.Builder
	var last rune
	for _, r := range name {
		if unicode.IsUpper(r) && (unicode.IsLower(last) || unicode.IsDigit(last)) {
			b.WriteByte(' ')
		}
		b.WriteRune(unicode.ToLower(r))
		last = r
	}
	return strings.FieldsFunc(b.String(), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
}

// A role is what a column or a JSON key holds.
type role uint8

const (
	roleUnknown   role = iota
	roleUnrelated      // maybe an address, but not one that is listed: a gateway, a version
	roleAddress        // "ip", "cidr"
	roleQualified      // an address with more to its name: "dst_ip"
	roleStart
	roleEnd
	roleLength
	roleAction
	roleReason
	roleExpiry
	roleTTL
	roleScope
	roleSource
	roleAuthor
	roleCreated
	roles
)

// A column is what a name says of the values under it.
type column struct {
	role   role
	action policy.Action // "whitelist", "allowed_ips"
	flag   bool          // true and false say whether the action holds: "is_allowed"
}

func setOf(words string) map[string]bool {
	set := map[string]bool{}
	for w := range strings.FieldsSeq(words) {
		set[w] = true
	}
	return set
}

var (
	addressWords = setOf(`ip ips ipv4 ipv6 ip4 ip6 v4 v6 addr addrs address addresses ipaddr ipaddress ipaddresses adresse
		cidr cidrs prefix prefixes ipprefix ipv4prefix ipv6prefix network networks net subnet subnets netblock range ranges iprange`)
	unrelatedWords = setOf(`version ver build agent useragent url uri link gateway gw router dns resolver resolvers nameserver nameservers
		reporter reported sensor honeypot victim nexthop hop broadcast meta metadata generator contact email mac
		exclude excludes excluded exclusions except exceptions ignore ignored removed`)
	startWords = setOf("start first begin from low min startip firstip beginip ipstart ipfrom")
	endWords   = setOf("end last stop to high max endip lastip ipend ipto")
	namedRoles = map[role]map[string]bool{
		roleLength: setOf("mask netmask subnetmask length len bits prefixlen prefixlength masklen masklength cidrlength"),
		roleAction: setOf("action verdict decision ruleaction"),
		roleReason: setOf("reason reasons comment comments note notes description remark remarks banreason blockreason"),
		roleExpiry: setOf(`expires expiry expire expiration expiresat expireat expireson expirydate expirytime expiredate expirationdate
			expirationtime until validuntil validto banneduntil blockeduntil enddate`),
		roleTTL:     setOf("ttl expiresin"),
		roleScope:   setOf("scope"),
		roleSource:  setOf("source"),
		roleAuthor:  setOf("author"),
		roleCreated: setOf("createdat"),
	}
)

// classify reads the name of a column or key.
func classify(name string) (col column) {
	ws := slices.DeleteFunc(words(strings.ReplaceAll(name, "IPv", "Ipv")), func(w string) bool { return w == "utc" })
	joined := strings.Join(ws, "")
	for r, names := range namedRoles {
		if names[joined] {
			return column{role: r}
		}
	}
	if slices.ContainsFunc(ws, func(w string) bool { return unrelatedWords[w] }) {
		return column{role: roleUnrelated}
	}
	rest := slices.DeleteFunc(slices.Clone(ws), func(w string) bool { return addressWords[w] })
	// In "IP block" and "cidr_block" a block is a prefix.
	if len(ws) > 1 && addressWords[ws[0]] && len(rest) == 1 && (rest[0] == "block" || rest[0] == "blocks") {
		return column{role: roleAddress}
	}
	col.action = nameAction(ws)
	col.flag = col.action != "" && len(slices.DeleteFunc(slices.Clone(ws), func(w string) bool { return w == "is" })) == 1
	switch {
	case len(ws) == 0:
	case len(rest) == 0:
		col.role = roleAddress
	case len(rest) == 1 && startWords[rest[0]]:
		col.role = roleStart
	case len(rest) == 1 && endWords[rest[0]]:
		col.role = roleEnd
	case addressWords[ws[len(ws)-1]]:
		col.role = roleQualified
	}
	return col
}

// nameAction returns the action in a name such as "office_whitelist4".
func nameAction(ws []string) (action policy.Action) {
	for i, w := range ws {
		a := actionWord(strings.TrimRight(w, "0123456789"))
		if a == "" && i > 0 && w == "list" {
			a = actionWord(ws[i-1] + w)
		}
		if i > 0 && a != "" && (ws[i-1] == "not" || ws[i-1] == "no" || ws[i-1] == "never") {
			if a == policy.Deny {
				return policy.Allow
			}
			return policy.Deny
		}
		if a != "" && !letsThrough(action) {
			action = a
		}
	}
	return action
}

// A record is what a row or an object says beside its address.
type record struct {
	values [roles]string
	hint   policy.Action // from outside the action's column
	doubt  error         // why the hint cannot be relied on
}

var errTwoActions = errors.New("it names two different actions")

// set takes one value.
func (r *record) set(col column, value string) {
	text := trim(value)
	if text == "" && col.role != roleReason && col.role != roleAuthor {
		return
	}
	if r.values[col.role] == "" {
		r.values[col.role] = value
	} else if (col.role == roleAction || col.role == roleExpiry) && !strings.EqualFold(r.values[col.role], value) {
		r.values[col.role] += " or " + value // which is then refused
	}
	a := actionWord(text)
	switch {
	case col.role == roleReason && letsThrough(a):
		r.doubt = fmt.Errorf("its reason is %q, which may be meant as its action", text)
	case col.role == roleReason:
	case a != "":
		r.suggest(a)
	case col.flag:
		switch strings.ToLower(text) {
		case "true", "yes", "y", "1", "x":
			r.suggest(col.action)
		case "false", "no", "n", "0":
			if col.action == policy.Deny {
				r.doubt = errors.New("it says that the address is not blocked")
			}
		}
	}
}

func (r *record) suggest(a policy.Action) {
	if a != "" && r.hint != "" && a != r.hint {
		r.doubt = errTwoActions
	}
	r.hint = cmp.Or(r.hint, a)
}

// metaOf checks the values. Those of ipf's own exports are taken whole.
func (c *collector) metaOf(r *record, own bool) (t entryMeta, err error) {
	if text := trim(r.values[roleAction]); text != "" {
		if t.action = actionWord(text); t.action == "" {
			return t, errs.BadValue("action", text, "want deny, allow or trust")
		}
	} else if t.action = r.hint; r.doubt != nil {
		return t, r.doubt
	}
	if t.reason = r.values[roleReason]; !own {
		t.reason = trim(t.reason)
	}
	if err := policy.CheckReason(t.reason); err != nil {
		return t, err
	}
	expiry, ttl := trim(r.values[roleExpiry]), trim(r.values[roleTTL])
	switch {
	case isNever(cmp.Or(expiry, ttl)), own && expiry == "":
		t.forever = true
	case expiry != "":
		t.expires, err = parseDate(expiry)
	case ttl != "":
		var d time.Duration
		d, err = parse.Duration(ttl)
		t.expires = c.now.Add(d)
	}
	if err != nil || !own {
		return t, err
	}
	return c.withOrigin(t, r)
}

func isNever(s string) bool {
	switch strings.ToLower(s) {
	case "never", "forever", "permanent":
		return true
	}
	return false
}

// withOrigin adds what only ipf's own exports say.
func (c *collector) withOrigin(t entryMeta, r *record) (_ entryMeta, err error) {
	scope := trim(r.values[roleScope])
	if c.list.Scope = cmp.Or(c.list.Scope, scope); scope != "" && scope != c.list.Scope {
		c.err = fmt.Errorf("the file has rules of the scopes %.120q and %.120q, and an import goes to one: split it", c.list.Scope, scope)
	}
	t.author = r.values[roleAuthor]
	if text := trim(r.values[roleSource]); text != "" {
		if t.source, err = policy.ParseSource(text); err != nil {
			return t, err
		}
	}
	if text := trim(r.values[roleCreated]); text != "" {
		t.created, err = parseDate(text)
	}
	return t, err
}
