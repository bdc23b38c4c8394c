package sitefile

import (
	"cmp"
	"encoding/base64"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// A block collects the directives of the global block, a site or a handle.
type block struct {
	*report
	Declaration
	certs                      *certFiles
	name, pathPrefix, upstream string
	users                      policy.Users
	handles                    []*statement

	lines       map[string]int // where each setting or single directive was first given
	hasFilter   bool
	firstAllow  token
	badIdentity bool // its name or path prefix has an error
}

// scope reads the block of s, except for its handles, and adds the implied settings.
func (p *parser) scope(s *statement, here blockKinds) *block {
	b := &block{report: &p.report, certs: &p.certs, lines: map[string]int{}}
	b.Rules, b.Settings = map[policy.Action]policy.Entries{}, map[string]string{}
	b.readAll(s.block, here)

	for action, entries := range b.Rules {
		entries.Sort()
		b.Rules[action] = entries
	}
	for name, value := range ImpliedSettings() {
		if b.Settings[name] == "" && (here != inGlobal || (name == "default" && b.hasFilter)) {
			b.Settings[name] = value
		}
	}
	_, err := new(policy.DefaultPolicy(policy.Global)).With(b.Settings)
	b.check(s.start, err) // settings that are each valid may conflict
	if b.Rules[policy.Allow].Len() > 0 && b.Rules[policy.Deny].Len() == 0 && b.Settings["default"] != string(policy.Deny) &&
		b.Settings["satisfy"] != string(policy.SatisfyAny) {
		b.warnf(b.firstAllow, `these allow rules keep nobody out, since the default is allow; for an allowlist add "default deny"`)
	}
	return b
}

func (b *block) readFilter(s *statement) {
	if args := s.args(); len(args) > 0 && !b.refuseMatcher(s) {
		b.errorf(args[0], `unexpected %.120q: want "ip_filter {"`, args[0].text)
	}
	b.hasFilter = true
	b.readAll(s.block, inFilter)
}

func (b *block) readRules(s *statement) {
	action := policy.Action(s.name())
	b.hasFilter = true
	if action == policy.Allow && b.Rules[action].Len() == 0 {
		b.firstAllow = s.start
	}
	entries := b.Rules[action]
	for _, t := range s.args() {
		if isDirective(t) {
			b.errorf(t, "%q must start a line of its own, with no comma before it", t.text)
			break
		}
		if t.text == "all" {
			b.errorf(t, `invalid prefix "all": write "default allow" or "default deny", or 0.0.0.0/0 and ::/0`)
			continue
		}
		b.readEntry(t, &entries, policy.Set.CheckForRule)
	}
	b.Rules[action] = entries
}

// readEntry adds a prefix, or a set that passes check, to entries.
func (r *report) readEntry(t token, entries *policy.Entries, check func(policy.Set) error) {
	masked, err := entries.Add(t.text, check)
	if r.check(t, err) && masked {
		r.warnf(t, "%.60q has host bits set, so it was read as %s", t.text, entries.Prefixes[len(entries.Prefixes)-1])
	}
}

func (b *block) readSetting(setting policy.Setting, s *statement) {
	var words []string
	for _, t := range s.args() {
		if t.broken {
			return
		}
		words = append(words, t.text)
	}
	b.set(setting.Name, s.name(), s.args()[0], strings.Join(words, " "))
}

// set gives the named setting a value. directive is what the file calls it.
func (b *block) set(name, directive string, at token, text string) {
	value, err := settingNamed(name).Parse(text)
	if err != nil {
		b.errorf(at, "%s: %v", directive, err)
		return
	}
	if old, given := b.Settings[name]; !given {
		b.Settings[name], b.lines[name] = value, at.line
	} else if old != value {
		b.errorf(at, "%s is %.120q here, but %.120q on line %d", directive, policy.Abridge(name, value), policy.Abridge(name, old), b.lines[name])
	}
}

func settingNamed(name string) policy.Setting {
	return policy.Settings[slices.IndexFunc(policy.Settings, func(s policy.Setting) bool { return s.Name == name })]
}

// single returns the one value of a directive that a block may have once.
func (b *block) single(s *statement) (_ token, ok bool) {
	args := s.args()
	if line, given := b.lines[s.name()]; given {
		b.errorf(s.start, "a second %q in this block; the first is on line %d", s.name(), line)
		return args[0], false
	}
	b.lines[s.name()] = s.start.line
	if len(args) > 1 {
		extra := args[1].text
		if _, host, found := strings.Cut(extra, "@"); found {
			extra = "...@" + host[strings.LastIndexByte(host, '@')+1:] // less any password
		}
		b.errorf(args[1], "unexpected %.120q: %s takes one value", extra, s.name())
	}
	return args[0], len(args) == 1
}

// refuseMatcher reports a Caddy matcher, which would narrow s to some requests.
func (b *block) refuseMatcher(s *statement) bool {
	t := s.args()[0]
	advice := `put ` + s.name() + ` inside "handle PATTERN { ... }"`
	switch {
	case t.text == "*":
		advice = "it matches every request, so remove it"
	case strings.HasPrefix(t.text, "@"):
		advice = "see the message for the line that defines it"
	case strings.IndexAny(t.text, "/*") != 0:
		return false
	}
	b.errorf(t, "matchers such as %.120q are not supported; %s", t.text, advice)
	return true
}

func (b *block) readEmail(s *statement) {
	t, ok := b.single(s)
	if email, err := policy.ParseEmail(t.text); ok && err != nil {
		b.warnf(t, "email is taken as none: %v", err) // no error, since older versions took any word
	} else if ok {
		b.Settings["email"] = cmp.Or(email, "none")
	}
}

func (b *block) readName(s *statement) {
	t, ok := b.single(s)
	name, err := policy.ParseAppName(t.text)
	if b.badIdentity = b.badIdentity || !ok || err != nil; ok && b.check(t, err) {
		b.name = name
	}
}

func (b *block) readPathPrefix(s *statement) {
	t, ok := b.single(s)
	trial, err := policy.App{Name: "*", Hosts: []string{"*"}, PathPrefix: t.text}.Canonical()
	if b.badIdentity = b.badIdentity || !ok || err != nil; ok && b.check(t, err) {
		b.pathPrefix = trial.PathPrefix
	}
}

func (b *block) readUsers(s *statement) {
	if args := s.args(); len(args) > 0 && !b.refuseMatcher(s) && (len(args) > 1 || args[0].text != "bcrypt") {
		b.errorf(args[0], `want "%s {": the algorithm is always bcrypt, and there is no realm to set`, s.name())
	}
	if len(s.block) == 0 {
		b.errorf(s.start, "%q has no users; remove it to ask for no password", s.name())
	}
	if b.users == nil {
		b.users = policy.Users{}
	}
	for i := range s.block {
		b.readUser(&s.block[i])
	}
}

func (b *block) readUser(s *statement) {
	if len(s.words) != 2 || s.hasBlock || strings.Contains(s.name(), ":") {
		b.errorf(s.start, "want a user's name with no colon, a space and a bcrypt hash")
		return
	}
	b.refusePlaceholders(s.words)
	name, at := s.name(), s.words[1]
	hash := at.text
	if decoded, err := base64.StdEncoding.DecodeString(hash); err == nil && strings.HasPrefix(string(decoded), "$2") {
		hash = string(decoded) // as older versions of Caddy wrote it
	}
	switch err := policy.CheckPasswordHash(hash); {
	case !b.check(s.start, policy.CheckUserName(name)):
	case err != nil && policy.CheckPasswordHash(name) == nil:
		b.errorf(s.start, "want the user's name first, and then the hash")
	case err != nil:
		b.errorf(at, `user %q: %v; make one with "ipfctl hash-password"`, name, err)
	case b.users[name] != "":
		b.errorf(s.start, "user %q is listed twice", name)
	default:
		if hash == policy.PlaceholderHash {
			b.warnf(at, `%s is a placeholder, so nobody can log in as %q; make a hash with "ipfctl hash-password"`, hash, name)
		}
		if len(b.users) == policy.MaxUsers {
			b.errorf(s.start, "user %q is one more than a block's limit of %d", name, policy.MaxUsers)
		}
		b.users[name] = hash
	}
}
