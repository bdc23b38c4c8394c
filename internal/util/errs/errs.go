// Package errs has the errors that cross packages: bad input, a write that failed,
// and stored data that cannot be read. Callers test their types, never their text.
package errs

import (
	"errors"
	"fmt"
)

// A Kind classifies an [Error]. Test for one with [errors.Is].
type Kind string

// The kinds of error.
const (
	Invalid   Kind = "invalid"
	NotFound  Kind = "not-found"
	Exists    Kind = "exists"
	Limit     Kind = "limit"
	InUse     Kind = "in-use"
	Forbidden Kind = "forbidden"
)

func (k Kind) Error() string { return string(k) }

// Errorf returns an [Error] of kind k.
func (k Kind) Errorf(format string, args ...any) error {
	return &Error{Kind: k, Message: fmt.Sprintf(format, args...)}
}

// An Error refuses a caller's input. Its message names the value and the cause.
type Error struct {
	Kind    Kind
	Message string
}

func (e *Error) Error() string { return e.Message }

func (e *Error) Unwrap() error { return e.Kind }

// BadValue returns an [Invalid] error that reads: invalid WHAT "VALUE": CAUSE.
// The value is escaped, and cut short if it is long.
func BadValue(what, value, cause string) error {
	return Invalid.Errorf("invalid %s %.120q: %s", what, value, cause)
}

// An Outcome says what became of a write that failed. Test for one with [errors.Is].
type Outcome string

// The outcomes.
const (
	NotApplied Outcome = "nothing was changed"
	Unknown    Outcome = "the change may or may not take effect"
)

func (o Outcome) Error() string { return string(o) }

// Errorf returns a [WriteError] with outcome o. The arguments make its cause.
func (o Outcome) Errorf(format string, args ...any) error {
	return &WriteError{Cause: fmt.Errorf(format, args...), Outcome: o}
}

// A WriteError is a write that failed for a reason other than its input.
type WriteError struct {
	Cause   error
	Outcome Outcome
}

func (e *WriteError) Error() string { return e.Cause.Error() + "; " + string(e.Outcome) }

func (e *WriteError) Unwrap() []error { return []error{e.Cause, e.Outcome} }

// Cause returns err without its outcome, if it has one.
func Cause(err error) error {
	if e, ok := errors.AsType[*WriteError](err); ok {
		return e.Cause
	}
	return err
}

// Reasons why a log, an entry or a snapshot cannot be read.
var (
	ErrDamaged     = errors.New("the data is damaged")
	ErrNewerFormat = errors.New("written by a newer version of ipf; upgrade this node")
)
