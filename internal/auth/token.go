// Package auth has the tokens that management calls carry, their roles, and the
// brake on guessing them.
package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A Role is what a token may do.
type Role string

// The roles.
const (
	Admin  Role = "admin"  // everything, and skips the global scope
	Writer Role = "writer" // reads, and changes rules, applications and policies
	Reader Role = "reader"
	Bypass Role = "bypass" // only skips the global scope
)

// Roles lists the roles.
var Roles = []Role{Admin, Writer, Reader, Bypass}

// ParseRole reads a role.
func ParseRole(text string) (Role, error) {
	return parse.Word("role", text, Roles...)
}

// Includes reports whether r may do all that other may.
func (r Role) Includes(other Role) bool {
	return r == other || r == Admin || (r == Writer && other == Reader)
}

// A Token is a named credential.
type Token struct {
	Name    string
	Role    Role
	Hash    Hash
	Author  string
	Created time.Time
}

// A Hash stands for a secret, which is never stored.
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
