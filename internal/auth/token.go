// Package auth has API tokens, their roles, and the throttle on guessing them.
package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A Role is what a token may do.
type Role string

// The roles.
const (
	Admin    Role = "admin"  // everything, and skips the global scope
	Writer   Role = "writer" // reads, and changes rules, applications and policies
	Reader   Role = "reader"
	Bypass   Role = "bypass"   // only skips the global scope
	Reporter Role = "reporter" // only reports what logs say
)

// Roles lists the roles.
var Roles = []Role{Admin, Writer, Reader, Reporter, Bypass}

// ParseRole reads a role.
func ParseRole(text string) (Role, error) {
	return parse.Word("role", text, Roles...)
}

// Includes reports whether r may do all that other may.
func (r Role) Includes(other Role) bool {
	return r == other || r == Admin || (r == Writer && (other == Reader || other == Reporter))
}

// A Token is a named credential.
type Token struct {
	Name    string
	Role    Role
	Hash    Hash
	Author  string
	Created time.Time
}

// A Hash is the SHA-256 of a secret. The secret itself is never stored.
type Hash [sha256.Size]byte

// HashSecret returns the hash that a token with this secret has.
func HashSecret(secret string) Hash { return sha256.Sum256([]byte(secret)) }

// NewSecret returns a random secret. Its prefix lets scanners find a leaked one.
func NewSecret() string { return "ipf_" + strings.ToLower(rand.Text()) }

// Limits on the length of a token's secret.
const (
	MinSecretLen = 16
	MaxSecretLen = 256
)

// CheckSecret refuses a secret that is short or would not survive in a header.
// The error does not repeat it.
func CheckSecret(secret string) error {
	switch {
	case len(secret) < MinSecretLen || len(secret) > MaxSecretLen:
		return errs.Invalid.Errorf("a token must have %d to %d characters, and this one has %d", MinSecretLen, MaxSecretLen, len(secret))
	case strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }):
		return errs.Invalid.Errorf("a token must be visible ASCII characters, with no spaces")
	}
	return nil
}

// FirstTokenName names the admin token that a cluster starts with.
const FirstTokenName = "admin"

// MaxTokens is the most that a cluster has. It is part of the log format.
const MaxTokens = 1_000

// Tokens is a set of tokens. A change to one copy leaves the others alone. The zero
// value is empty.
type Tokens struct{ byHash map[Hash]Token }

// Authenticate returns the token that has this secret.
func (s Tokens) Authenticate(secret string) (Token, bool) {
	t, ok := s.byHash[HashSecret(secret)]
	return t, ok
}

// Named returns the token with the given name.
func (s Tokens) Named(name string) (Token, bool) {
	for _, t := range s.byHash {
		if t.Name == name {
			return t, true
		}
	}
	return Token{}, false
}

// All returns every token, in order of name.
func (s Tokens) All() []Token {
	return slices.SortedFunc(maps.Values(s.byHash), func(a, b Token) int { return strings.Compare(a.Name, b.Name) })
}

// Create adds a token whose name and secret are both new.
func (s *Tokens) Create(t Token) error {
	if _, taken := s.Named(t.Name); taken {
		return errs.Exists.Errorf("a token named %q already exists", t.Name)
	}
	if _, taken := s.byHash[t.Hash]; taken {
		return errs.Exists.Errorf("another token has the same secret")
	}
	// One slot is reserved for SetFirst, which cannot fail. A state above the limit could
	// not be rebuilt from its snapshot.
	n := len(s.byHash)
	if _, ok := s.Named(FirstTokenName); !ok && t.Name != FirstTokenName {
		n++
	}
	if n >= MaxTokens {
		return errs.Limit.Errorf("the limit is %d tokens, with one place kept for the token named %q", MaxTokens, FirstTokenName)
	}
	s.put(t)
	return nil
}

// Revoke removes a token, unless it is the last admin token.
func (s *Tokens) Revoke(name string) error {
	t, ok := s.Named(name)
	if !ok {
		return errs.NotFound.Errorf("there is no token named %q", name)
	}
	if t.Role == Admin && !slices.ContainsFunc(s.All(), func(other Token) bool { return other.Role == Admin && other.Name != name }) {
		return errs.Invalid.Errorf("%q is the last admin token; create another before you revoke it", name)
	}
	s.byHash = maps.Clone(s.byHash)
	delete(s.byHash, t.Hash)
	return nil
}

// SetFirst sets the admin token named [FirstTokenName], replacing any token with that
// name or hash.
func (s *Tokens) SetFirst(hash Hash, author string, now time.Time) {
	s.put(Token{Name: FirstTokenName, Role: Admin, Hash: hash, Author: author, Created: now})
}

// put adds t in place of any token with its name or hash.
func (s *Tokens) put(t Token) {
	next := map[Hash]Token{t.Hash: t}
	for hash, other := range s.byHash {
		if hash != t.Hash && other.Name != t.Name {
			next[hash] = other
		}
	}
	s.byHash = next
}
