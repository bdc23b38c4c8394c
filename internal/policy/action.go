package policy

import "github.com/ipf-cluster/ipf/internal/util/parse"

// An Action is what a rule does to the addresses that it covers.
type Action string

// The actions.
const (
	Deny  Action = "deny"
	Allow Action = "allow"
	Trust Action = "trust" // skip the scope altogether
)

// Actions lists every action, in the order for showing them.
var Actions = []Action{Deny, Allow, Trust}

// ParseAction reads an action.
func ParseAction(text string) (Action, error) {
	return parse.Word("action", text, Actions...)
}
