package policy

import "slices"

// A Verdict is the outcome of [State.Decide].
type Verdict struct {
	// Steps has one entry for each scope that the request went through, the global scope
	// first. Only the last can end the request.
	Steps []Step
	// Destination is set if the request is allowed.
	Destination
}

// Allowed reports whether every scope let the request through.
func (v Verdict) Allowed() bool { return !v.Steps[len(v.Steps)-1].Refuses() }

// Deciding returns the step that best explains the verdict: the innermost that denied
// or did more than apply its default, or else the innermost.
func (v Verdict) Deciding() Step {
	for _, s := range slices.Backward(v.Steps) {
		if s.Denies || s.Cause != ByDefault || s.OnlyByPassword() {
			return s
		}
	}
	return v.Steps[len(v.Steps)-1]
}

// A Step is one scope's decision on a request.
type Step struct {
	Scope   Scope
	Policy  *Policy
	Cause   Cause
	Rule    Rule    // for ByRule and ByTrust
	Country Country // for ByCountry
	Denies  bool    // also in observe mode, where the request goes on
	Proof   Proof   // under satisfy any
}

// Refuses reports whether the request ends at this step.
func (s Step) Refuses() bool { return s.Denies && s.Policy.Mode == Enforce }

// Skipped reports whether the scope did not apply to the request at all.
func (s Step) Skipped() bool {
	return s.Cause != ByRule && s.Cause != ByDefault && s.Cause != ByCountry && s.Cause != ByTrap
}

// Reason is what a denied client is told if the deny body is [BodyReason].
func (s Step) Reason() string {
	switch {
	case s.Cause == ByCountry:
		return "requests from this country are not allowed"
	case s.Cause == ByTrap:
		return "requests for this path are not allowed"
	case s.Rule.IsZero():
		return "IP address is not on the allowlist"
	case s.Rule.Reason == "":
		return "IP address is blocked"
	}
	return s.Rule.Reason
}

// A Cause is what decided a step.
type Cause string

// The causes.
const (
	ByRule       Cause = "rule"
	ByDefault    Cause = "default"
	ByCountry    Cause = "country"
	ByTrap       Cause = "trap"
	ByModeOff    Cause = "off"
	ByExemptPath Cause = "exempt-path"
	ByToken      Cause = "token"
	ByTrust      Cause = "trust"
)
