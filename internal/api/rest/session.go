package rest

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"maps"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/api"
	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/policy"
)

const (
	sessionLifetime = 12 * time.Hour
	// maxSessions is for each token, so that one holder cannot sign the others out.
	maxSessions = 32
)

var errNoSession = status.Error(codes.Unauthenticated, "the session has ended; sign in again")

// A sessionKey is made of two random halves. Browsers send cookies to every port
// of a host, and so to the backends on it; the other half comes in a header that
// only the console's own origin can set.
type sessionKey [sha256.Size]byte

func keyOf(cookie, csrf string) sessionKey { return sha256.Sum256([]byte(cookie + ";" + csrf)) }

type session struct {
	token   auth.Token
	secret  string
	expires time.Time
}

// sessions holds this node's sessions, in memory. The zero value is ready to use.
type sessions struct {
	mu    sync.Mutex
	byKey map[sessionKey]session
}

// start adds a session, and ends its token's oldest if that has too many.
func (s *sessions) start(token auth.Token, secret string, now time.Time) (cookie, csrf string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byKey == nil {
		s.byKey = map[sessionKey]session{}
	}
	var oldest sessionKey
	count := 0
	for key, other := range s.byKey {
		if other.token == token {
			if count++; count == 1 || other.expires.Before(s.byKey[oldest].expires) {
				oldest = key
			}
		}
	}
	if count >= maxSessions {
		delete(s.byKey, oldest)
	}
	cookie, csrf = rand.Text(), rand.Text()
	s.byKey[keyOf(cookie, csrf)] = session{token, secret, now.Add(sessionLifetime)}
	return cookie, csrf
}

// live reports whether the session is unexpired and its token unrevoked. Creating the
// token again with the same secret does not revive it.
func (s session) live(state *policy.State, now time.Time) bool {
	token, ok := state.Tokens.Authenticate(s.secret)
	return ok && token == s.token && now.Before(s.expires)
}

func (s *sessions) find(key sessionKey) (session, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	found, ok := s.byKey[key]
	return found, ok
}

func (s *sessions) end(key sessionKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byKey, key)
}

// sweep forgets the sessions that are over.
func (s *sessions) sweep(state *policy.State, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.byKey, func(_ sessionKey, found session) bool { return !found.live(state, now) })
}

// cookie returns the session cookie. Its name holds the port, so that signing in
// to one node does not sign the browser out of another on the same host.
func (c *call) cookie(value string, maxAge int) *http.Cookie {
	name := "ipf_session"
	_, port, _ := net.SplitHostPort(c.r.Host)
	if _, err := strconv.ParseUint(port, 10, 16); err == nil {
		name += "_" + port
	}
	// Behind a proxy that ends TLS, only the page's origin shows it.
	secure := c.r.TLS != nil || strings.HasPrefix(c.r.Header.Get("Origin"), "https://")
	return &http.Cookie{Name: name, Value: value, Path: Prefix, MaxAge: maxAge, HttpOnly: true, Secure: secure, SameSite: http.SameSiteStrictMode}
}

// sessionKeys returns a key for each session cookie: a backend may have set one too.
func (c *call) sessionKeys() (keys []sessionKey) {
	for _, cookie := range c.r.CookiesNamed(c.cookie("", 0).Name) {
		keys = append(keys, keyOf(cookie.Value, c.r.Header.Get(headerCSRF)))
	}
	return keys
}

// credentials returns the Authorization header that the request has, or that its session stands for.
func (c *call) credentials() (string, error) {
	given := c.r.Header.Values("Authorization")
	if len(given) > 1 {
		return "", status.Error(codes.Unauthenticated, "there is more than one Authorization header")
	}
	// A proxy may add basic authentication to a request that uses a session.
	header := strings.Join(given, "")
	if scheme, _, _ := strings.Cut(header, " "); strings.EqualFold(scheme, "Bearer") || c.r.Header.Get(headerCSRF) == "" {
		return header, c.throttle(header)
	}
	for _, key := range c.sessionKeys() {
		if found, ok := c.sessions.find(key); ok && found.live(c.service.Node.State().State, time.Now()) {
			return "Bearer " + found.secret, nil
		}
	}
	return "", errNoSession
}

// throttle delays a request from an address that has sent many wrong tokens.
func (c *call) throttle(header string) error {
	wait, err := c.service.ThrottleDelay(c.r.RemoteAddr, header)
	return cmp.Or(err, api.Sleep(c.ctx, wait))
}

type identity struct {
	Name string `json:"name" doc:"Of the token."`
	Role string `json:"role" enum:"admin writer reader"`
}

type credential struct {
	Token string `json:"token"`
}

type newSession struct {
	identity
	CSRF string `json:"csrf" doc:"To be sent as X-IPF-CSRF with the cookie, in every call."`
}

func signIn(c *call, _ *none, in *credential) (*newSession, error) {
	secret := strings.TrimSpace(in.Token)
	if err := c.throttle("Bearer " + secret); err != nil {
		return nil, err
	}
	ctx, err := c.service.Authorize(c.ctx, "Bearer "+secret, anyReader)
	if err != nil {
		return nil, err
	}
	token, now := api.Caller(ctx), time.Now()
	c.sessions.sweep(c.service.Node.State().State, now)
	cookie, csrf := c.sessions.start(token, secret, now)
	http.SetCookie(c.w, c.cookie(cookie, int(sessionLifetime.Seconds())))
	return &newSession{identity{token.Name, string(token.Role)}, csrf}, nil
}

func getSession(c *call, _, _ *none) (*identity, error) {
	token := api.Caller(c.ctx)
	return &identity{token.Name, string(token.Role)}, nil
}

func signOut(c *call, _, _ *none) (*none, error) {
	for _, key := range c.sessionKeys() {
		c.sessions.end(key)
	}
	http.SetCookie(c.w, c.cookie("", -1))
	return nil, nil
}
