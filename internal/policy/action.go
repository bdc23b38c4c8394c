package policy

import (
	"slices"

	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// An Action is what a rule does to the addresses that it covers.
type Action string

// The actions.
const (
	Deny  Action = "deny"
	Allow Action = "allow"
	Trust Action = "trust" // skip the scope altogether
)

// An ActionInfo describes an action to people.
type ActionInfo struct {
	Action Action
	Verb   string // as in "rule 7 denies 192.0.2.0/24"
	Tone   string // of its badge in the console: bad, good or info
	Hint   string // follows its name in the console, if the name does not say enough

	// The help of the ipfctl command that adds such rules. An example is its arguments.
	Summary, Help string
	Examples      []string
}

// ActionTable describes every action, in the order for showing them. ipfctl, the
// REST API and the console take their lists of actions from it.
var ActionTable = []ActionInfo{
	{
		Action: Deny, Verb: "denies", Tone: "bad",
		Summary:  "Refuse addresses or prefixes",
		Help:     "Refuse addresses or prefixes. With neither --ttl nor --expires, the rule lasts\nfor the scope's retention if it has one, and else for good.",
		Examples: []string{`203.0.113.0/24`, `198.51.100.7 2001:db8::/32 --ttl 7d --reason "credential stuffing"`, `192.0.2.0/24 --app shop --route '/admin/*'`},
	},
	{
		Action: Allow, Verb: "allows", Tone: "good",
		Summary:  "Let addresses or prefixes through",
		Help:     "Let addresses or prefixes through a scope whose default is deny, or through a\nwider deny if its precedence is longest-prefix. To override every deny, use trust.",
		Examples: []string{`10.0.0.0/8 --app intranet --reason "office network"`, `198.51.100.7 --app shop --route '/admin/*' --ttl 8h`},
	},
	{
		Action: Trust, Verb: "trusts", Tone: "info", Hint: "skip the scope",
		Summary:  "Exempt addresses or prefixes from a scope",
		Help:     "Exempt addresses or prefixes from everything in one scope, its denies included.\nGlobal trust does not open an application's allowlist.",
		Examples: []string{`192.0.2.10 --reason "uptime monitor"`, `10.1.0.0/16 --app shop --ttl 30d`},
	},
}

// Actions lists the actions of [ActionTable], in its order.
var Actions = func() (actions []Action) {
	for _, info := range ActionTable {
		actions = append(actions, info.Action)
	}
	return actions
}()

// Info returns the row of [ActionTable] for a, which must be valid.
func (a Action) Info() ActionInfo { return ActionTable[slices.Index(Actions, a)] }

// ParseAction reads an action.
func ParseAction(text string) (Action, error) {
	return parse.Word("action", text, Actions...)
}
