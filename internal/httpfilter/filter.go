// Package httpfilter judges one HTTP request: it finds the client, applies the rules,
// rate limits and passwords, records the outcome and builds the refusal.
//
// The servers in proxy, check and extauthz share one [Filter], so they agree.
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
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/observe/accesslog"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/lograte"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// Limits on connections, the same for all three servers.
const (
	MaxHeaderBytes = 64 << 10
	HeaderTimeout  = 10 * time.Second
	IdleTimeout    = 2 * time.Minute // above the minute that load balancers tend to use
)

// Config is what a [Filter] and its servers need. Only State is required.
type Config struct {
	// State returns the current rules, or nil until the node holds them.
	State func() *policy.State
	// ClientIP finds the client. If nil, it is always the socket's peer.
	ClientIP *clientip.Resolver
	// Limiter applies the rate limits. If nil, there are none.
	Limiter *ban.Limiter
	// Audit takes every refusal, and Stats every request. Either may be nil.
	Audit *audit.Store
	Stats *stats.Recorder
	// AccessLog, if set, takes every request once it is answered.
	AccessLog *accesslog.Log
	// Upstream, as from [netaddr.ParseUpstream], takes the requests whose route
	// and application have none.
	Upstream string
	// Transport says how to speak to Upstream.
	Transport policy.Transport
	// Disabled routes requests and asks for credentials, but filters none.
	Disabled bool
	// Log gets a bounded number of lines, whatever the traffic.
	Log *slog.Logger
}

// A Filter judges requests. It is safe for concurrent use.
type Filter struct {
	config    Config
	passwords *basicauth.Checker
	guesses   auth.Throttle

	forwarderLog, observedLog, observedBanLog, badCheckLog, templateLog *lograte.Throttle
}

// New returns a Filter.
func New(config Config) *Filter {
	config.ClientIP = cmp.Or(config.ClientIP, &clientip.Resolver{})
	config.Log = cmp.Or(config.Log, slog.Default())
	f := &Filter{config: config, passwords: basicauth.New()}
	f.forwarderLog, f.observedLog, f.observedBanLog, f.badCheckLog, f.templateLog = f.NewLog(), f.NewLog(), f.NewLog(), f.NewLog(), f.NewLog()
	return f
}

// ClientIP returns [Config.ClientIP], which is never nil.
func (f *Filter) ClientIP() *clientip.Resolver { return f.config.ClientIP }

// A Request is what a server knows of an HTTP request. Its strings may
// point into a buffer that is reused: clone any that must outlast [Filter.Judge].
type Request struct {
	Peer    netip.Addr // of the socket
	Method  string
	Host    string // as the upstream will get it
	Target  string // the path and query, as sent
	Headers clientip.Headers
	// Preflight is set for a CORS preflight.
	Preflight bool
	// Redirects is set if an allowed request is sent on to HTTPS, and so needs no password yet.
	Redirects bool
	// App names the application. If empty, the host chooses it.
	App string
	// Context, if set, ends the wait for a password to be checked.
	Context context.Context

	denyOnly bool // see [Filter.Deny]
}

// SetTarget sets Method, Target and Preflight. Headers must be set already.
func (r *Request) SetTarget(method, target string) {
	r.Method, r.Target = method, target
	if method != http.MethodOptions {
		return
	}
	if target == "*" {
		r.Target = "/"
	}
	r.Preflight = !clientip.IsBlank(r.Headers.Values("Origin")) && !clientip.IsBlank(r.Headers.Values("Access-Control-Request-Method"))
}

// An Outcome is the result of judging a request.
type Outcome struct {
	// Client is the address that was judged, if one was found.
	Client netip.Addr
	// Refusal is the response, unless the request is allowed.
	Refusal Refusal
	// Upstream is where an allowed request goes, or "" if nothing says.
	Upstream string
	// Transport says how to speak to it, and is never nil in an allowed request.
	Transport *policy.Transport
	// State is the state that allowed the request.
	State *policy.State

	counted *counted // set if a scope counts what the upstream answers
}

// Allowed reports whether the request may go on.
func (o Outcome) Allowed() bool { return o.Refusal.Status == 0 }

// stepBuffers hold one step for each level of scope.
var stepBuffers = sync.Pool{New: func() any { return new([3]policy.Step) }}

// Judge decides a request as of now: by its address, then its rate, then its
// credentials, and records the outcome. With a well-formed request, a canonical
// host and path, and no password to check or page to write, it allocates nothing.
func (f *Filter) Judge(req Request) Outcome { return f.JudgeInto(nil, &req) }

// JudgeInto is [Filter.Judge], and also puts the verdict in entry, unless that is nil.
func (f *Filter) JudgeInto(entry *accesslog.Entry, req *Request) Outcome {
	record := audit.Refusal{Time: time.Now(), Client: netaddr.Canonical(req.Peer), Host: req.Host, Target: req.Target}
	outcome := f.judge(req, &record)
	if req.denyOnly && outcome.Refusal.Status != http.StatusForbidden {
		return Outcome{}
	}
	counted := f.report(&record, outcome.Client, outcome.Refusal)
	if entry != nil {
		setVerdict(entry, &record, &counted)
	}
	return outcome
}

// Deny is [Filter.JudgeInto] for a request that the rules deny. For any other, and for one
// with a token, it returns no refusal and counts nothing: that request is still to be judged.
func (f *Filter) Deny(entry *accesslog.Entry, req *Request) Refusal {
	if req.denyOnly = true; len(req.Headers.Values(clientip.HeaderToken)) > 0 {
		return Refusal{}
	}
	return f.JudgeInto(entry, req).Refusal
}

// judge fills in record as it learns about the request.
func (f *Filter) judge(req *Request, record *audit.Refusal) Outcome {
	var pending policy.PendingBans
	if f.config.Limiter != nil {
		pending = f.config.Limiter.Pending()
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
		return Outcome{Refusal: malformed(record, "the header that names the client is malformed", err)}
	}
	if record.Client = client; state != nil {
		record.Country, record.ASN = state.Country(client), state.ASN(client)
	}
	f.detectForwarder(req.Headers, record)
	if err := clientip.CheckHost(req.Host); err != nil {
		return Outcome{Client: client, Refusal: malformed(record, "the host is malformed", err)}
	}
	path, err := policy.ParsePath(req.Target)
	if err != nil {
		return Outcome{Client: client, Refusal: malformed(record, "the path is malformed", err)}
	}
	if state == nil {
		return Outcome{Client: client, Upstream: f.config.Upstream, Transport: &f.config.Transport}
	}

	query := policy.Request{Client: client, Host: req.Host, Path: path, Time: record.Time, Pending: pending, Preflight: req.Preflight}
	if token := clientip.First(req.Headers.Values(clientip.HeaderToken)); token != "" {
		// A denied client could otherwise try admin tokens here as fast as it liked.
		_, valid := state.Tokens.Authenticate(token)
		if _, ok := f.guesses.Wait(client, token, valid, 0); ok {
			query.Token = token
		}
	}
	if req.App != "" {
		if query.App = state.App(strings.ToLower(req.App)); query.App == nil {
			return Outcome{Client: client, Refusal: UnknownApp(req.App)}
		}
	}
	app := state.AppFor(&query)
	if app != nil {
		record.App = app.Name
	}
	destination, counted, refusal := f.decide(state, req, query, record)
	if refusal.Status == 0 {
		refusal = f.authenticate(req, destination.Logins, counted, record)
	} else if page := state.BlockPage(&query, app, record.Scope); page.On {
		refusal = f.withPage(refusal, page, state, query, req.Headers.Values("Accept"))
	}
	if refusal.Status != 0 {
		return Outcome{Client: client, Refusal: refusal}
	}
	if destination.Upstream == "" {
		destination.Upstream, destination.Transport = f.config.Upstream, &f.config.Transport
	}
	return Outcome{Client: client, Upstream: destination.Upstream, Transport: destination.Transport, State: state, counted: counted}
}

// decide applies the rules and the rate limits, unless filtering is turned off.
func (f *Filter) decide(state *policy.State, sent *Request, req policy.Request, record *audit.Refusal) (policy.Destination, *counted, Refusal) {
	if f.config.Disabled {
		return state.Destination(req), nil, Refusal{}
	}
	buf := stepBuffers.Get().(*[3]policy.Step)
	defer stepBuffers.Put(buf)

	verdict := state.Decide(req, buf[:])
	if sent.denyOnly && verdict.Allowed() {
		return policy.Destination{}, nil, Refusal{}
	}
	var countsAnswers bool
	for _, step := range verdict.Steps {
		countsAnswers = countsAnswers || step.Policy.CountsAnswers()
		if step.Cause == policy.ByTrap && f.config.Limiter != nil {
			f.config.Limiter.Trap(state, step, new(newEvent(sent, &req)))
		}
		switch {
		case step.Refuses():
			setDenied(record, audit.Blocked, step)
			return policy.Destination{}, nil, denial(step)
		case step.Denies:
			f.observe(req, step, *record)
		}
	}
	if f.config.Limiter != nil && !verdict.PassesPreflight {
		refused, observed := f.config.Limiter.Admit(state, req.Client, verdict.Steps, req.Time)
		if observed.Happened() {
			f.observeExcess(req, observed, *record)
		}
		if refused.Happened() {
			setLimited(record, audit.Limited, refused)
			return policy.Destination{}, nil, TooManyRequests(refused.RetryAfter)
		}
	}
	if countsAnswers && f.config.Limiter != nil {
		return verdict.Destination, newCounted(state, verdict.Steps, newEvent(sent, &req)), Refusal{}
	}
	return verdict.Destination, nil, Refusal{}
}

// authenticate refuses a request that does not satisfy every login.
func (f *Filter) authenticate(req *Request, logins []policy.Login, counted *counted, record *audit.Refusal) Refusal {
	if len(logins) == 0 || req.Redirects || req.denyOnly {
		return Refusal{}
	}
	record.Scope, record.Reason = logins[0].Scope, "no user name and password"
	lines := req.Headers.Values("Authorization")
	if len(lines) != 1 { // with two, a backend might use the one that was not checked
		return unauthorized
	}
	switch f.passwords.Check(cmp.Or(req.Context, context.Background()), record.Client, logins, lines[0]) {
	case basicauth.Accepted:
		return Refusal{}
	case basicauth.Busy:
		return passwordsBusy
	default:
		record.Reason = "wrong user name or password"
		f.count(counted, 1, 0)
		return unauthorized
	}
}

// Check judges a request that another proxy, the caller, asks about. describe fills in
// req, or returns a refusal that says what the caller left out.
func (f *Filter) Check(caller netip.Addr, req *Request, describe func() Refusal) (r Refusal) {
	var entry *accesslog.Entry
	if f.config.AccessLog != nil {
		entry = new(newEntry("check", caller)) // on the stack, unlike that of BeginEntry
	}
	switch {
	case !f.config.ClientIP.Trusts(caller):
		r = BadCheck(http.StatusForbidden, "the caller "+caller.String()+" is not in --trusted-proxies")
	case f.config.State() == nil: // even with filtering off, since a password may be required
		r = notReady
	default:
		if r = describe(); r.Status == 0 {
			r = f.JudgeInto(entry, req).Refusal
		}
	}
	if r.badCheck {
		f.LogBadCheck(caller, r.Cause)
	}
	if entry != nil {
		f.logCheck(entry, req, r)
	}
	return r
}

// CutOrigin splits an http or https URL into its host and its path and query, as
// they were sent. Any other target has no host.
func CutOrigin(target string) (host, rest string) {
	if strings.HasPrefix(target, "/") {
		return "", target
	}
	scheme, rest, _ := strings.Cut(target, "://")
	end := strings.IndexAny(rest, "/?")
	switch {
	case !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") || rest == "" || end == 0:
		return "", target
	case end < 0:
		return rest, "/"
	case rest[end] == '?':
		return rest[:end], "/" + rest[end:]
	}
	return rest[:end], rest[end:]
}
