package policy

import (
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func TestTraps(t *testing.T) {
	p := testutil.Must(new(Policy).With(map[string]string{"trap-paths": "/Setup.php/, COMMON"}))
	for target, want := range map[string]string{
		"/setup.php": "/setup.php", "/.ENV?x": "/.env", "/.env/": "/.env", "//%2eenv": "/.env", "/a/../.git": "/.git/*", "/.git/HEAD": "/.git/*", "/.env;x": "/.env",
		"/": "", "/*": "", "/.environment": "", "/.gitignore": "", "/docs/.env": "", "/common": "", "/.well-known/acme-challenge/x": "",
	} {
		if got := p.Trap(testutil.Must(ParsePath(target))); got != want {
			t.Errorf("%s falls into %q, want %q", target, got, want)
		}
	}
	for _, trap := range commonTraps {
		if canonical, err := ParsePattern(trap); canonical != trap {
			t.Errorf("%s is not canonical: %s, %v", trap, canonical, err)
		}
	}
}

func TestBadOffenceSettings(t *testing.T) {
	for _, c := range [][3]string{
		{"trap-paths", "/", "every visitor"}, {"trap-paths", "/*", "every visitor"}, {"trap-paths", ".env", "slash"}, {"trap-paths", "/*.php", "at the end"},
		{"failure-statuses", "200", "400 to 599"}, {"failure-limit", "1001/h", "1 to 1000"}, {"probe-limit", "10", "a count and a time"}, {"ban-neighbours", "1", "2 or more"},
	} {
		testutil.WantError(t, CheckSettings(map[string]string{c[0]: c[1]}), errs.Invalid, c[0], c[2])
	}
}
