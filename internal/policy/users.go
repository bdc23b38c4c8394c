package policy

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// Users are those who may pass a scope's basic authentication: a bcrypt hash for
// each name. A scope with none asks for no credentials.
type Users map[string]string

// PlaceholderHash is what examples have in place of a hash. It is accepted, and
// no password matches it.
const PlaceholderHash = "BCRYPT-HASH"

// Limits on a scope's users.
const (
	MaxUsers      = 1_000
	MaxBcryptCost = 14 // about a second of one core for each guess
)

var bcryptHash = regexp.MustCompile(`^\$2[aby]\$(\d\d)\$[./A-Za-z0-9]{53}$`)

// CheckUserName refuses a name that basic authentication cannot carry.
func CheckUserName(name string) error {
	bad := func(r rune) bool { return r == ':' || unicode.IsControl(r) || r == utf8.RuneError }
	if name == "" || len(name) > parse.MaxNameLen || strings.ContainsFunc(name, bad) {
		return errs.BadValue("user name", name, fmt.Sprintf("want 1 to %d bytes of text with no colon", parse.MaxNameLen))
	}
	return nil
}

// CheckPasswordHash accepts only a bcrypt hash within the cost limit, or
// [PlaceholderHash]. The error does not repeat it, since it may be a password.
func CheckPasswordHash(hash string) error {
	if hash == PlaceholderHash {
		return nil
	}
	match := bcryptHash.FindStringSubmatch(hash)
	if match == nil {
		return errs.Invalid.Errorf("not a bcrypt hash, which has 60 characters and starts with $2a$, $2b$ or $2y$")
	}
	if cost, _ := strconv.Atoi(match[1]); cost < 4 || cost > MaxBcryptCost {
		return errs.Invalid.Errorf("the bcrypt cost is %d, and must be from 4 to %d", cost, MaxBcryptCost)
	}
	return nil
}

// Names returns the users' names in order.
func (u Users) Names() []string { return slices.Sorted(maps.Keys(u)) }

func (u Users) check() error {
	if len(u) > MaxUsers {
		return errs.Invalid.Errorf("%d users given, and the limit for one scope is %d", len(u), MaxUsers)
	}
	for _, name := range u.Names() {
		if err := CheckUserName(name); err != nil {
			return err
		}
		if err := CheckPasswordHash(u[name]); err != nil {
			return errs.Invalid.Errorf("user %q: %v", name, err)
		}
	}
	return nil
}

// Users returns the users that an application or a route has of its own.
func (s *State) Users(scope Scope) Users {
	app := s.App(scope.App)
	switch {
	case app == nil:
		return nil
	case scope.Route == "":
		return app.Users
	}
	if route := app.Route(scope.Route); route != nil {
		return route.Users
	}
	return nil
}
