package policy

// Satisfy is how a scope combines its rules with its password.
type Satisfy string

// The ways to combine them.
const (
	SatisfyAll Satisfy = "all" // the address must pass, and then the password
	SatisfyAny Satisfy = "any" // an allow rule spares the password, and the password lifts default deny
)

// A Proof is what a scope under [SatisfyAny] admits a client by. It is zero in other
// scopes, and never lifts a refusal.
type Proof uint8

// The proofs.
const (
	ByAddress  Proof = iota + 1 // it needs no password
	ByPassword                  // it must log in
)

// TakesEither reports whether a scope, whose policy is p, has satisfy any and a password to
// ask for: its own, or for a route its application's.
func (s *State) TakesEither(scope Scope, p *Policy) bool {
	return p.Satisfy == SatisfyAny && (len(s.Users(scope)) > 0 || len(s.Users(scope.Parent())) > 0)
}

// proofFor returns the proof of a step in a scope that takes either. Only an enforced allow
// or trust rule spares the password.
func proofFor(step Step) Proof {
	if !step.Rule.IsZero() && !step.Denies && step.Policy.Mode == Enforce {
		return ByAddress
	}
	return ByPassword
}

// OnlyByPassword reports whether the step would be a denial by default, were it not for satisfy any.
func (s Step) OnlyByPassword() bool {
	return s.Proof == ByPassword && s.Cause == ByDefault && s.Policy.Default == Deny
}
