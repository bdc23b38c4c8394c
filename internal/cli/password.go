package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/crypto/bcrypt"
	"golang.org/x/term"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// maxPasswordLen is how many bytes bcrypt reads.
const maxPasswordLen = 72

func (p *program) hashPasswordCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "hash-password",
		Short: "Hash a password for basic_auth in a site file",
		Long: `Print the bcrypt hash of a password. It asks for the password on a terminal, and
otherwise reads one line from standard input. It needs no node.`,
		Example: "  ipfctl hash-password\n  ipfctl hash-password --cost 12 < password.txt",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usagef("unexpected argument: give the password at the prompt or on standard input, where others cannot see it")
			}
			return nil
		},
	}
	costs := fmt.Sprintf("from %d to %d", bcrypt.MinCost, policy.MaxBcryptCost)
	cost := cmd.Flags().Int("cost", bcrypt.DefaultCost, "the bcrypt cost `N`, "+costs+"; each step doubles a node's work for a login")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *cost < bcrypt.MinCost || *cost > policy.MaxBcryptCost {
			return errs.BadValue("--cost", formatNumber(*cost), "want a number "+costs)
		}
		password, err := p.readPassword(cmd.Context(), cmd.InOrStdin())
		switch {
		case err != nil:
			return errs.Invalid.Errorf("cannot read the password: %v", err)
		case password == "":
			return errs.Invalid.Errorf("the password is empty")
		case strings.Contains(password, "\n"):
			return errs.Invalid.Errorf("the input has several lines: want one, with only the password")
		case len(password) > maxPasswordLen:
			return errs.Invalid.Errorf("the password is longer than %d bytes, the most that bcrypt reads", maxPasswordLen)
		case strings.TrimSpace(password) != password:
			p.printStderr("warning: the password starts or ends with a space, which is a part of it")
		}
		hash, err := bcrypt.GenerateFromPassword([]byte(password), *cost)
		if err != nil {
			return err
		}
		if p.json {
			hash = fmt.Appendf(nil, "{\n  \"hash\": %q\n}", hash)
		}
		fmt.Fprintf(p.stdout, "%s\n", hash)
		return nil
	}
	return cmd
}

func (p *program) readPassword(ctx context.Context, stdin io.Reader) (string, error) {
	if f, ok := stdin.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		password, err := p.promptHidden(ctx, int(f.Fd()), "Password: ")
		if err != nil || password == "" {
			return "", err
		}
		again, err := p.promptHidden(ctx, int(f.Fd()), "Again: ")
		if err == nil && again != password {
			err = errs.Invalid.Errorf("the two entries differ")
		}
		return password, err
	}
	data, err := io.ReadAll(io.LimitReader(stdin, textfile.MaxSecretFile))
	if err != nil {
		return "", err
	}
	text, err := textfile.Decode(data)
	return strings.TrimRight(text, "\n"), err
}

// promptHidden reads a line with no echo. An interrupt turns the echo on again.
func (p *program) promptHidden(ctx context.Context, fd int, prompt string) (string, error) {
	state, err := term.GetState(fd)
	if err != nil {
		return "", err
	}
	fmt.Fprint(p.stderr, prompt)
	defer fmt.Fprintln(p.stderr)

	var line []byte
	done := make(chan error, 1)
	go func() {
		var err error
		line, err = term.ReadPassword(fd)
		done <- err
	}()
	select {
	case err := <-done:
		return string(line), err
	case <-ctx.Done():
		_ = term.Restore(fd, state)
		return "", context.Cause(ctx)
	}
}
