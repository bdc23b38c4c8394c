package httpfilter

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/httpfilter/basicauth"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// DefaultUpstreamTimeout is the default for [Config.UpstreamTimeout].
const DefaultUpstreamTimeout = 60 * time.Second

// Config is what a [Filter] and its front ends need. Only State is required.
type Config struct {
	// State returns the current rules, or nil until the node holds them.
	State func() *policy.State
	// ClientIP finds the client. If nil, it is always the socket's peer.
	ClientIP *ClientIP
	// Limiter applies the rate limits. If nil, there are none.
	Limiter *ban.Limiter
	// Audit takes every refusal, and Stats every request. Either may be nil.
	Audit *audit.Store
	Stats *stats.Recorder
	// Upstream, as from [netaddr.ParseUpstream], takes the requests whose route
	// and application have none.
	Upstream string
	// Disabled routes requests and asks for credentials, but filters none.
	Disabled bool
	// UpstreamTimeout limits the wait for an upstream's response headers.
	UpstreamTimeout time.Duration
	// Log gets a bounded number of lines, whatever the traffic.
	Log *slog.Logger
}

// A Filter judges requests. Any number of goroutines may use it.
type Filter struct {
	config       Config
	passwords    *basicauth.Checker
	guesses      auth.Brake
	forwarders   throttledLog
	observed     throttledLog
	observedBans throttledLog
	misasked     throttledLog // checks that show a fault in the caller's configuration
}

// New returns a Filter.
func New(config Config) *Filter {
	config.ClientIP = cmp.Or(config.ClientIP, &ClientIP{})
	config.UpstreamTimeout = cmp.Or(config.UpstreamTimeout, DefaultUpstreamTimeout)
	config.Log = cmp.Or(config.Log, slog.Default())
	return &Filter{
		config:       config,
		passwords:    basicauth.New(),
		forwarders:   throttledLog{log: config.Log, level: slog.LevelWarn},
		observed:     throttledLog{log: config.Log, level: slog.LevelInfo},
		observedBans: throttledLog{log: config.Log, level: slog.LevelInfo},
		misasked:     throttledLog{log: config.Log, level: slog.LevelWarn},
	}
}

// A Request is what a front end knows of an HTTP request. Its strings may
// point into a buffer that is reused: clone any that must outlast [Filter.Judge].
type Request struct {
	Peer    netip.Addr // of the socket
	Host    string     // as the upstream will get it
	Target  string     // the path and query, as sent
	Headers Headers
	// Preflight is set for a CORS preflight.
	Preflight bool
	// App names the application. If empty, the host chooses it.
	App string
	// Context, if set, ends the wait for a password to be checked.
	Context context.Context
}

// An Outcome is what must become of a request.
type Outcome struct {
	// Client is the address that was judged, if it came to that.
	Client netip.Addr
	// Refusal is the response, unless the request is allowed.
	Refusal Refusal
	// Upstream is where an allowed request goes, or "" if nothing says.
	Upstream string

	state *policy.State // that allowed the request
}

// Allowed reports whether the request may go on.
func (o Outcome) Allowed() bool { return o.Refusal.Status == 0 }

// stepBuffers hold one step for each level of scope.
var stepBuffers = sync.Pool{New: func() any { return new([3]policy.Step) }}

// Judge decides a request as of now: by its address, then its rate, then its
// credentials, and records the outcome. With a well-formed request, a canonical
// host and path, and no password to check, it allocates nothing.
func (f *Filter) Judge(req Request) Outcome {
	found := finding{audit.Refusal{Time: time.Now(), Client: netaddr.Canonical(req.Peer), Host: req.Host, Target: req.Target}}
	outcome := f.judge(&req, &found)
	f.report(&found, outcome.Refusal)
	return outcome
}

func (f *Filter) judge(req *Request, found *finding) Outcome {
	var held policy.PendingBans
	if f.config.Limiter != nil {
		held = f.config.Limiter.Pending()
	}
	state := f.config.State()
	if state == nil && (!f.config.Disabled || f.config.Upstream == "") {
		return Outcome{Refusal: notReady}
	}
	client, err := f.config.ClientIP.Find(req.Peer, req.Headers)
	switch {
	case !req.Peer.IsValid():
		return Outcome{Refusal: noPeer}
	case err != nil && f.config.Disabled:
		client = netaddr.Canonical(req.Peer)
	case err != nil:
		return Outcome{Refusal: found.malformed("the header that names the client is malformed", err)}
	}
	if found.Client = client; state != nil {
		found.Country = state.Country(client)
	}
	f.noticeForwarder(req.Headers, found)
	if err := checkHost(req.Host); err != nil {
		return Outcome{Client: client, Refusal: found.malformed("the host is malformed", err)}
	}
	path, err := policy.ParsePath(req.Target)
	if err != nil {
		return Outcome{Client: client, Refusal: found.malformed("the path is malformed", err)}
	}
	if state == nil {
		return Outcome{Client: client, Upstream: f.config.Upstream}
	}

	asked := policy.Request{Client: client, Host: req.Host, Path: path, Time: found.Time, Pending: held, Preflight: req.Preflight}
	if token := first(req.Headers.Values(headerToken)); token != "" {
		// A refused client could otherwise try admin tokens here as fast as it liked.
		_, right := state.Tokens.Authenticate(token)
		if _, ok := f.guesses.Wait(client, token, right, 0); ok {
			asked.Token = token
		}
	}
	if req.App != "" {
		if asked.App = state.App(strings.ToLower(req.App)); asked.App == nil {
			return Outcome{Client: client, Refusal: unknownApp(req.App)}
		}
	}
	if app := state.AppFor(&asked); app != nil {
		found.App = app.Name
	}
	destination, refusal := f.decide(state, asked, found)
	if refusal.Status == 0 {
		refusal = f.authenticate(req, destination.Logins, found)
	}
	if refusal.Status != 0 {
		return Outcome{Client: client, Refusal: refusal}
	}
	return Outcome{Client: client, Upstream: cmp.Or(destination.Upstream, f.config.Upstream), state: state}
}

// decide applies the rules and the rate limits, unless filtering is turned off.
func (f *Filter) decide(state *policy.State, req policy.Request, found *finding) (policy.Destination, Refusal) {
	if f.config.Disabled {
		return state.Destination(req), Refusal{}
	}
	buf := stepBuffers.Get().(*[3]policy.Step)
	defer stepBuffers.Put(buf)

	verdict := state.Decide(req, buf[:])
	for _, step := range verdict.Steps {
		switch {
		case step.Refuses():
			found.denied(audit.Blocked, step)
			return policy.Destination{}, denial(step)
		case step.Denies:
			f.observe(req, step, *found)
		}
	}
	if f.config.Limiter != nil && !verdict.PassesPreflight {
		refused, observed := f.config.Limiter.Admit(state, req.Client, verdict.Steps, req.Time)
		if observed.Happened() {
			f.observeExcess(req, observed, *found)
		}
		if refused.Happened() {
			found.limited(audit.Limited, refused)
			return policy.Destination{}, TooManyRequests(refused.RetryAfter)
		}
	}
	return verdict.Destination, Refusal{}
}

// authenticate refuses a request that does not satisfy every login.
func (f *Filter) authenticate(req *Request, logins []policy.Login, found *finding) Refusal {
	if len(logins) == 0 {
		return Refusal{}
	}
	found.Scope, found.Reason = logins[0].Scope, "no user name and password"
	lines := req.Headers.Values("Authorization")
	if len(lines) != 1 { // of two, a backend might believe the one that was not checked
		return unauthorized
	}
	switch f.passwords.Check(cmp.Or(req.Context, context.Background()), found.Client, logins, lines[0]) {
	case basicauth.Accepted:
		return Refusal{}
	case basicauth.Busy:
		return passwordsBusy
	default:
		found.Reason = "wrong user name or password"
		return unauthorized
	}
}

// observe records and logs a denial by a scope in observe mode.
func (f *Filter) observe(req policy.Request, step policy.Step, found finding) {
	found.denied(audit.WouldBlock, step)
	f.record(&found)
	log, ok := f.observed.admit(req.Time)
	if !ok {
		return
	}
	rule := "default"
	if step.Rule != nil {
		rule = step.Rule.Prefix.String()
	}
	log("observe mode: would refuse", "client", req.Client.String(), "host", clip(req.Host),
		"path", clip(req.Path.String()), "scope", step.Scope.String(), "rule", rule, "reason", step.Reason())
}

// observeExcess does the same for a request over a limit. Bans have their own
// allowance of lines, since the refusals before them use up theirs.
func (f *Filter) observeExcess(req policy.Request, e ban.Excess, found finding) {
	action, lines, what := audit.WouldLimit, &f.observed, "observe mode: would limit"
	if e.Bans {
		action, lines, what = audit.WouldBan, &f.observedBans, "observe mode: would ban"
	}
	found.limited(action, e)
	f.record(&found)
	if log, ok := lines.admit(req.Time); ok {
		log(what, "client", req.Client.String(), "host", clip(req.Host), "path", clip(req.Path.String()),
			"scope", e.Scope.String(), "limit", e.Rate.String())
	}
}

// isPreflight reports whether a browser could be asking leave for a cross-origin request.
func isPreflight(method string, h Headers) bool {
	return method == http.MethodOptions && !isBlank(h.Values("Origin")) && !isBlank(h.Values("Access-Control-Request-Method"))
}

// checkHost refuses a host that a backend could take for another, such as
// "a.example,b.example" or "a.example:b.example".
func checkHost(text string) error {
	host, bracketed, ok := cutPort(strings.TrimSuffix(text, ":")) // a port may be empty
	if bracketed {
		addr, err := netip.ParseAddr(host)
		ok = ok && err == nil && addr.Is6() && addr.Zone() == ""
	} else {
		ok = ok && len(host) <= parse.MaxNameLen+len(".") && !strings.ContainsFunc(host, notInHostName)
	}
	if !ok {
		return errs.BadValue("host", text, "want a name or an address, with an optional port")
	}
	return nil
}

func notInHostName(r rune) bool {
	isAlphanumeric := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
	return !isAlphanumeric && r != '.' && r != '-' && r != '_'
}

func first(lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	return lines[0]
}
