// Package testutil has what the tests of several packages share.
package testutil

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// Must returns v, and panics on an error.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// WantError checks an error's kind, and that its message holds each part.
func WantError(t *testing.T, err error, kind errs.Kind, parts ...string) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Errorf("got error %v, want kind %q with %q", err, kind, parts)
		return
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("error %q lacks %q", err, part)
		}
	}
}

// CheckParser checks that good texts parse to their values, and that bad ones give an
// error with the text and the cause.
func CheckParser[T any](t *testing.T, parse func(string) (T, error), good, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); err != nil || fmt.Sprint(got) != want {
			t.Errorf("%q gives %v, %v; want %s", text, got, err, want)
		}
	}
	for text, cause := range bad {
		_, err := parse(text)
		WantError(t, err, errs.Invalid, fmt.Sprintf("%.120q", text), cause)
	}
}

// CheckReadsBack checks that parse is idempotent, which snapshots rely on. It returns
// the result, and whether parse accepted text.
func CheckReadsBack(t *testing.T, parse func(string) (string, error), text string) (string, bool) {
	t.Helper()
	once, err := parse(text)
	if err != nil {
		WantError(t, err, errs.Invalid)
		if strings.ContainsFunc(err.Error(), func(r rune) bool { return r < ' ' || r == 0x7f }) {
			t.Errorf("error %q holds a control character", err)
		}
		return "", false
	}
	if twice, err := parse(once); err != nil || twice != once {
		t.Errorf("%q gives %q, which gives %q, %v", text, once, twice, err)
	}
	return once, true
}
