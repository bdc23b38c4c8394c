package sitefile

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// lineWidth is where lists of prefixes wrap, not counting their indentation.
const lineWidth = 88

// Format returns f as text that [Parse] reads back, without the implied settings. It
// always writes a global block. If s is not nil, comments count the rules and members
// that it has and f lacks.
func Format(f *File, s *policy.State) string {
	w := writer{state: s}
	w.block("", func() {
		w.writeComment(policy.Global)
		if f.Global != nil {
			w.declaration(*f.Global, nil)
		}
	})
	for _, name := range slices.Sorted(maps.Keys(f.Lists)) {
		w.text.WriteByte('\n')
		w.list(name, f.Lists[name])
	}
	for _, site := range f.Sites {
		w.text.WriteByte('\n')
		w.site(site)
	}
	return w.text.String()
}

type writer struct {
	state *policy.State
	text  strings.Builder
	depth int
}

func (w *writer) line(words ...string) {
	w.text.WriteString(strings.Repeat("\t", w.depth))
	w.text.WriteString(strings.Join(words, " "))
	w.text.WriteByte('\n')
}

func (w *writer) block(header string, body func()) {
	w.line(strings.TrimPrefix(header+" {", " "))
	w.depth++
	body()
	w.depth--
	w.line("}")
}

// value writes a directive, unless its value is empty.
func (w *writer) value(directive, value string) {
	if value != "" {
		w.line(directive, quote(value))
	}
}

func (w *writer) writeComment(scope policy.Scope) {
	if w.state == nil {
		return
	}
	if n := w.state.ScopeRuleCount(scope) - w.state.SourceRuleCount(scope, policy.File); n > 0 {
		w.line("# Rules that came from no file, and are not shown:", strconv.Itoa(n))
	}
}

func (w *writer) list(name string, members policy.Entries) {
	w.block("list @"+name, func() {
		if w.state != nil && w.state.List(name).Len() > members.Len() {
			w.line("# Members that came from no file, and are not shown:", strconv.Itoa(w.state.List(name).Len()-members.Len()))
		}
		w.entries("", members)
	})
}

func (w *writer) site(site Site) {
	app := site.App
	hosts := slices.Clone(app.Hosts)
	for i, host := range hosts {
		if isReserved(token{text: host}) || host == "import" {
			hosts[i] = `"` + host + `"`
		}
	}
	w.block(strings.Join(hosts, ", "), func() {
		start := w.text.Len()
		w.writeComment(policy.Scope{App: app.Name})
		if len(app.Hosts) == 0 || app.Name != app.Hosts[0] {
			w.value("name", app.Name)
		}
		w.value("path_prefix", app.PathPrefix)
		w.scope(site.Declared, app.Users, app.Upstream)
		for _, r := range app.Routes {
			if w.text.Len() > start {
				w.text.WriteByte('\n')
			}
			w.block("handle "+quote(r.Pattern), func() {
				w.writeComment(policy.Scope{App: app.Name, Route: r.Pattern})
				w.scope(site.RouteDeclarations[r.Pattern], r.Users, r.Upstream)
			})
		}
	})
}

// scope writes what sites and handles have in common.
func (w *writer) scope(d Declaration, users policy.Users, upstream string) {
	w.declaration(d, ImpliedSettings())
	if len(users) > 0 {
		w.block("basic_auth", func() {
			for _, name := range users.Names() {
				w.line(quote(name), users[name])
			}
		})
	}
	w.value("reverse_proxy", upstream)
}

func (w *writer) declaration(d Declaration, implied map[string]string) {
	stated := func(name string) string {
		if d.Settings[name] == implied[name] {
			return ""
		}
		return d.Settings[name]
	}
	hasRules := slices.ContainsFunc(policy.Actions, func(a policy.Action) bool { return d.Rules[a].Len() > 0 })
	if hasRules || stated("default") != "" {
		w.block("ip_filter", func() {
			for _, action := range policy.Actions {
				w.entries(string(action)+" ", d.Rules[action])
			}
			w.value("default", stated("default"))
		})
	}
	for _, setting := range policy.Settings {
		if value := stated(setting.Name); value != "" && setting.Name != "default" {
			w.setting(setting, value)
		}
	}
}

func (w *writer) setting(s policy.Setting, value string) {
	switch {
	case strings.Contains(value, "\n"):
		w.heredoc(directiveFor(s), value)
	case s.Form == policy.Words:
		words := []string{directiveFor(s)}
		for item := range strings.SplitSeq(value, ",") {
			words = append(words, quote(item))
		}
		w.line(words...)
	default:
		w.value(directiveFor(s), value)
	}
}

// heredoc writes a directive whose value has several lines.
func (w *writer) heredoc(directive, value string) {
	marker := "END"
	for i := 2; strings.Contains(value, marker); i++ {
		marker = "END" + strconv.Itoa(i)
	}
	w.line(directive, "<<"+marker)
	w.depth++
	for line := range strings.SplitSeq(value, "\n") {
		w.line(line)
	}
	w.line(marker)
	w.depth--
}

// entries writes as many lines as it takes, each after start.
func (w *writer) entries(start string, entries policy.Entries) {
	line := start
	for i, text := range entries.Strings() {
		if i < len(entries.Prefixes) && entries.Prefixes[i].IsSingleIP() {
			text = entries.Prefixes[i].Addr().String()
		}
		if line != start && len(line)+len(text) > lineWidth {
			w.line(strings.TrimSpace(line))
			line = start
		}
		line += text + " "
	}
	if line != start {
		w.line(strings.TrimSpace(line))
	}
}
