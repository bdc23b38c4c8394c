package cli

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// The exit codes. Scripts depend on them.
const (
	exitDone    = 0
	exitDenied  = 1 // by check or why
	exitInvalid = 2 // bad input, and nothing changed
	exitFailed  = 3 // and nothing changed
	exitUnknown = 4 // something may have changed
)

// errDenied is a verdict that has already been printed.
var errDenied = errors.New("denied")

// A usageError is a command line of the wrong shape.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// A skippedInput is invalid input that a stream passed over. The rest was applied.
type skippedInput struct{ error }

// A failedTransfer is a feed's download or a webhook's test that failed. The request for
// it was a write, but no rule changed.
type failedTransfer struct{ error }

// exitCode is the one place that turns an error into an exit code. If a write
// succeeded before the error, "nothing changed" is no longer true.
func exitCode(err error, wrote bool) int {
	call, isCall := errors.AsType[*client.Error](err)
	_, isUsage := errors.AsType[usageError](err)
	_, isInput := errors.AsType[*errs.Error](err)
	_, isSkipped := errors.AsType[skippedInput](err)
	_, isTransfer := errors.AsType[failedTransfer](err)
	switch {
	case err == nil:
		return exitDone
	case errors.Is(err, errDenied):
		return exitDenied
	case isSkipped:
		return exitInvalid
	case isTransfer:
		return exitFailed
	case wrote, isCall && call.MaybeApplied:
		return exitUnknown
	case isUsage, isInput, isCall && isInputError(call.Code):
		return exitInvalid
	}
	return exitFailed
}

func isInputError(code codes.Code) bool {
	switch code {
	case codes.InvalidArgument, codes.OutOfRange, codes.NotFound, codes.AlreadyExists, codes.ResourceExhausted:
		return true
	default:
		return false
	}
}

// report prints err with the next step to take, and returns the exit code.
func (p *program) report(cmd *cobra.Command, err error) int {
	code := exitCode(err, p.client != nil && p.client.Wrote())
	if code == exitDone || code == exitDenied {
		return code
	}
	p.printStderr("ipfctl: " + p.redact(err.Error()))
	if nextStep := p.nextStep(cmd, err, code); nextStep != "" {
		p.printStderr(nextStep)
	}
	return code
}

func (p *program) nextStep(cmd *cobra.Command, err error, code int) string {
	call, isCall := errors.AsType[*client.Error](err)
	_, isUsage := errors.AsType[usageError](err)
	switch {
	case isCall && call.MaybeApplied:
		return "The outcome is unknown: the change may have been made, or may yet be." + verifyHint(cmd)
	case code == exitUnknown:
		return "A change was made before this failure." + verifyHint(cmd)
	case isUsage:
		return fmt.Sprintf("Run %q for usage and examples.", cmd.CommandPath()+" --help")
	case !isCall:
		return ""
	case call.Code == codes.Unauthenticated && p.needsRoot:
		return "No token was given, and only root may read this host's. Use sudo, set IPF_TOKEN, or use --token-file."
	case call.Code == codes.Unauthenticated && p.tokenOrigin == "":
		return fmt.Sprintf("No token was given, and there is no %s. Set IPF_TOKEN, or use --token-file.", adminTokenPath())
	case call.Code == codes.Unauthenticated, call.Code == codes.PermissionDenied:
		return fmt.Sprintf("The token came from %s.", p.tokenOrigin)
	case call.Code == codes.Unimplemented:
		return "The node may be older than this ipfctl, or the address may be another service's."
	case code == exitFailed:
		return "Nothing was changed."
	}
	return ""
}

// verifyCommandKey annotates a command, or its group, with the command line that
// shows whether its change was made.
const verifyCommandKey = "look-with"

func verifyHint(cmd *cobra.Command) string {
	for ; cmd != nil; cmd = cmd.Parent() {
		if line := cmd.Annotations[verifyCommandKey]; line != "" {
			return fmt.Sprintf(" Look with %q, and repeat the command if need be.", line)
		}
	}
	return ""
}

// secretPattern matches what [auth.NewSecret] returns.
var secretPattern = regexp.MustCompile(`ipf_[a-z2-7]{26,}`)

// redact hides tokens in an error message, which may quote one that was typed in place of
// a name or a path.
func (p *program) redact(text string) string {
	if len(p.token) >= auth.MinSecretLen {
		text = strings.ReplaceAll(text, p.token, "[token]")
	}
	return secretPattern.ReplaceAllString(text, "[token]")
}
