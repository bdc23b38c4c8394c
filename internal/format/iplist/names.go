package iplist

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// actionWord returns the action that a word stands for, if any.
func actionWord(s string) policy.Action {
	if len(s) > 12 {
		return ""
	}
	switch strings.ToLower(s) {
	case "deny", "denied", "denylist", "block", "blocked", "blocklist", "blacklist", "blacklisted", "ban", "banned", "drop", "reject", "disallow":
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

// contradicts reports whether a is the opposite of what an entry gets by default.
func (c *collector) contradicts(a policy.Action) bool {
	return a != "" && letsThrough(a) != letsThrough(c.action)
}

// mentionsAllow reports whether free text has a word that can hardly mean anything but allow.
func mentionsAllow(s string) bool {
	return slices.ContainsFunc(words(strings.ToLower(s)), func(w string) bool { return actionWord(w) == policy.Allow && w != "pass" && w != "accept" })
}

// nameAction returns the action in a name such as "office_whitelist4".
func nameAction(ws []string) (action policy.Action) {
	for i, w := range ws {
		a, previous := actionWord(strings.TrimRight(w, "0123456789")), cell(ws, i-1)
		if w == "list" {
			a = actionWord(previous + w)
		}
		if negated := previous == "not" || previous == "no" || previous == "never"; negated && a == policy.Deny {
			return policy.Allow
		} else if negated && a != "" {
			return policy.Deny
		}
		if !letsThrough(action) {
			action = cmp.Or(a, action)
		}
	}
	return action
}

// setAction returns allow if the name of a firewall's set says that it lets addresses through.
func setAction(name string) policy.Action {
	if lower := strings.ToLower(name); letsThrough(nameAction(words(name))) || strings.Contains(lower, "whitelist") || strings.Contains(lower, "allowlist") {
		return policy.Allow
	}
	return ""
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
	roleAddress        // "ip", "cidr"
	roleQualified      // an address with more to its name: "dst_ip"
	roleStart
	roleEnd
	roleASN
	roleStatus    // an action, or any other word
	roleKey       // the key itself is the entry
	roleUnrelated // maybe an address, but not one that is listed: a gateway, a version
	roleTyped     // what a client typed, which means nothing
	roleLength
	roleAction
	roleLifted // "deleted"
	roleActive // "enabled"
	roleReason
	roleExpiry
	roleTTL
	roleTime // perhaps a lifetime: "duration"
	roles
)

func (r role) isAddress() bool { return roleAddress <= r && r <= roleEnd }

// A column is what a name, or a place with no name, says of the values under it.
type column struct {
	name    string // as it is written, or its number from 1
	unnamed bool
	chosen  bool // by Options.Column
	role    role
	action  policy.Action // "whitelist", "allowed_ips"
	flag    bool          // true and false say whether the action holds: "is_allowed"
	actions claim         // that it holds nothing but actions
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
		exclude excludes excluded exclusions except exceptions ignore ignored ignoreip removed deleted delete remove unban unblock`)
	liftedWords = setOf("deleted removed expired revoked disabled inactive unbanned unblocked delisted lifted simulated")
	timeWords   = setOf("duration timeout lifetime bantime ttl expires expiry expire expiration until unban")
	startWords  = setOf("start first begin from low min startip firstip beginip ipstart ipfrom")
	endWords    = setOf("end last stop to high max endip lastip ipend ipto")
	namedRoles  = map[role]map[string]bool{
		roleASN:    setOf("as asn asns asnum asnumber autnum autonomoussystem autonomoussystemnumber"),
		roleTyped:  setOf("user username login pass password passwd pwd input command"),
		roleLength: setOf("mask netmask subnetmask length len bits prefixlen prefixlength masklen masklength cidrlength"),
		roleAction: setOf("action verdict decision ruleaction"),
		roleStatus: setOf("status state type kind category list listtype listname rule ruletype policy mode access permission effect"),
		roleActive: setOf("active enabled isactive isenabled"),
		roleReason: setOf("reason reasons comment comments note notes description remark remarks banreason blockreason"),
		roleExpiry: setOf(`expires expiry expire expiration expiresat expireat expiredat expireson expirydate expirytime expiredate
			expirationdate expirationtime until validuntil validto banneduntil blockeduntil enddate banexpires banexpiry unbanat unbantime`),
		roleTTL: setOf("ttl expiresin banduration blockduration"),
	}
)

// classify reads the name of a column or key.
func classify(name string) *column {
	ws := slices.DeleteFunc(words(strings.ReplaceAll(name, "IPv", "Ipv")), func(w string) bool { return w == "utc" })
	rest := slices.DeleteFunc(slices.Clone(ws), func(w string) bool { return addressWords[w] })
	word := strings.TrimPrefix(strings.Join(rest, " "), "is ")
	col := &column{name: name, action: nameAction(ws), flag: len(rest) == len(ws) && actionWord(word) != ""}
	for r, names := range namedRoles {
		if names[strings.Join(ws, "")] {
			col.role = r
		}
	}
	switch {
	case col.role != roleUnknown || len(ws) == 0:
	case liftedWords[strings.TrimSuffix(word, " at")]:
		col.role = roleLifted
	case len(rest) == 0:
		col.role = roleAddress
	case addressWords[ws[0]] && (word == "block" || word == "blocks"): // in "cidr_block" a block is a prefix
		col.role, col.action = roleAddress, ""
	case slices.ContainsFunc(ws, func(w string) bool { return timeWords[w] }) && len(rest) == len(ws):
		col.role = roleTime
	case slices.ContainsFunc(ws, func(w string) bool { return unrelatedWords[w] }):
		col.role = roleUnrelated
	case startWords[word]:
		col.role = roleStart
	case endWords[word]:
		col.role = roleEnd
	case addressWords[ws[len(ws)-1]]:
		col.role = roleQualified
	}
	return col
}

// column returns the column with a name.
func (r *reader) column(name string) *column {
	col := r.columns[name]
	if col == nil {
		if col = classify(name); len(r.columns) < MaxNames {
			r.columns[name] = col
		}
		if col.chosen = r.Column != "" && strings.EqualFold(name, r.Column); col.chosen && col.role != roleASN {
			col.role = roleAddress
		}
	}
	return col
}

// withUnnamed extends columns to at least n.
func withUnnamed(columns []*column, n int) []*column {
	for len(columns) < n {
		columns = append(columns, unnamed(len(columns)))
	}
	return columns
}

func unnamed(index int) *column { return &column{name: strconv.Itoa(index + 1), unnamed: true} }

// lengthName matches the names that can only be of a prefix's length.
var lengthName = regexp.MustCompile(`(?i)mask|prefix|cidr|subnet`)
