package auth

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

type cases = map[string]string

func TestRole_Includes(t *testing.T) {
	roles := []Role{Admin, Writer, Reader, Bypass}
	for role, want := range map[Role][]Role{Admin: roles, Writer: {Writer, Reader}, Reader: {Reader}, Bypass: {Bypass}} {
		if got := slices.DeleteFunc(slices.Clone(roles), func(r Role) bool { return !role.Includes(r) }); !slices.Equal(got, want) {
			t.Errorf("%s includes %v, want %v", role, got, want)
		}
	}
}

func TestCheckSecret(t *testing.T) {
	if err := CheckSecret(NewSecret()); err != nil {
		t.Error(err)
	}
	for secret, cause := range (cases{"hunter2": "16 to 256", "hunter2 hunter2 hunter2": "no spaces"}) {
		err := CheckSecret(secret)
		if testutil.WantError(t, err, errs.Invalid, cause); strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("%q repeats the secret", err)
		}
	}
}
