package policy

import (
	"time"

	"github.com/ipf-cluster/ipf/internal/blockpage"
)

// A Policy holds one scope's settings. Change it through [Policy.With].
type Policy struct {
	Default                        Action // Allow or Deny, for a client that no rule covers
	Precedence                     Precedence
	Retention                      time.Duration // of a manual deny added without an expiry; 0 for none
	BlockCountries, AllowCountries []Country     // sorted; at most one list has any
	ExemptPaths                    []string      // canonical: exact, or patterns that end in *
	DenyBody                       DenyBody
	Contact                        string              // for the block page
	PageTemplate                   *blockpage.Template // nil for none
	Mode                           Mode
	Preflight                      Preflight
	Satisfy                        Satisfy
	Email                          string // for the CA; only in the global scope

	RateLimit      Rate
	RateIPv4Prefix int // how many leading bits make one client
	RateIPv6Prefix int
	BanAfter       int // denied requests within the rate's window; 0 for no ban
	BanFor, BanMax time.Duration
	BanScope       BanScope

	FailureLimit, ProbeLimit Rate
	FailureStatuses          []Status // sorted
	TrapPaths                []string // patterns, or the word common
	BanNeighbours            int      // 0 for none

	Transport Transport // for the scope's own upstream
}

// DefaultPolicy returns the policy that a scope starts with.
func DefaultPolicy(scope Scope) Policy {
	p := Policy{
		Default: Allow, Precedence: LongestPrefix, DenyBody: BodyReason, Mode: Enforce, Preflight: PreflightCheck,
		RateIPv4Prefix: 32, RateIPv6Prefix: 64, BanFor: 10 * time.Minute, BanMax: day, BanScope: BanInOwnScope,
		FailureStatuses: []Status{401}, Satisfy: SatisfyAll, Transport: Transport{Verify: VerifyOn},
	}
	if scope == Global {
		p.Precedence = DenyWins
		p.ExemptPaths = []string{"/health", "/api/v1/health"}
	}
	return p
}

// Precedence decides between an allow and a deny that both cover a client.
type Precedence string

// The precedences.
const (
	LongestPrefix Precedence = "longest-prefix" // at equal length, deny wins
	DenyWins      Precedence = "deny-wins"
)

// DenyBody is how much a denied client is told.
type DenyBody string

// The deny bodies.
const (
	BodyReason  DenyBody = "reason"
	BodyGeneric DenyBody = "generic"
	BodyEmpty   DenyBody = "empty"
	BodyPage    DenyBody = "page" // see [State.BlockPage]
)

// Mode is whether a scope acts on its rules.
type Mode string

// The modes.
const (
	Enforce Mode = "enforce"
	Observe Mode = "observe" // record what would be denied, deny nothing
	Off     Mode = "off"
)

// Preflight is how a CORS preflight from an allowed client is handled.
type Preflight string

// The ways to handle a preflight.
const (
	PreflightCheck Preflight = "check" // as any request
	PreflightPass  Preflight = "pass"  // it skips rate limits and passwords
)

// BanScope is the scope that a policy's bans are added to.
type BanScope string

// The ban scopes.
const (
	BanInOwnScope BanScope = "own" // for a route, its application
	BanGlobally   BanScope = "global"
)
