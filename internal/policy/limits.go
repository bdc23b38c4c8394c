package policy

// Limits on what a state holds. The state machine applies them to logged
// commands, so changing one changes the log format.
const (
	MaxRules       = 20_000_000
	MaxApps        = 10_000
	MaxRoutes      = 256 // of one application
	MaxHosts       = 256 // of one application
	MaxExemptPaths = 64  // of one scope
	MaxTrapPaths   = 64  // likewise

	MaxOffences        = 1000 // in a limit on failures or probes
	maxFailureStatuses = 16

	MaxCABytes  = 64 << 10 // of one upstream's certificates, as PEM
	maxUpgrades = 16       // protocols of one upstream

	MaxSetRules  = 10_000 // for lists and autonomous systems, of one [Table]
	MaxLists     = 1000
	MaxMembers   = 20_000_000 // of all lists
	MaxListHosts = 1000       // of all lists
	MaxASNames   = 200_000
	MaxASNameLen = 100 // bytes

	MaxReasonLen  = 1024 // bytes
	MaxPatternLen = 512  // bytes in a route pattern, path prefix or exempt path
)

// MaxBatch is the most prefixes or ids that one call may name.
const MaxBatch = 10_000

// MaxPathLen is the most bytes in a request's path, without its query. It bounds the
// work of computing the path's variants.
const MaxPathLen = 16 << 10
