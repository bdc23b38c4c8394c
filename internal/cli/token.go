package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) tokenCommand() *cobra.Command {
	return group("token", "Manage the tokens that give access", "ipfctl token list", p.tokenCreate(), p.tokenList(), p.tokenRevoke())
}

const tokenNameArg = "the token's name"

func (p *program) tokenCreate() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "create NAME --role ROLE",
		Aliases: []string{"add"},
		Short:   "Create a token and print its secret, once",
		Long: `Create a token. Its secret is all that goes to standard output, and cannot be
shown again.

Roles:
  reader    reads
  writer    also changes rules, applications and policies, and reports
  admin     does everything, and skips the global scope as bypass does
  reporter  only reports what logs say, with ipfctl tail
  bypass    only skips the global scope, when a request has it in X-IPF-Token`,
		Example: `  ipfctl token create ci --role writer > ci.token
  TOKEN=$(ipfctl token create dashboard --role reader)`,
		Args: exactArgs(tokenNameArg),
	}
	req := &ipfv1.CreateTokenRequest{}
	singleFlag(cmd, &req.Role, "role", "the `ROLE`: reader, writer, admin, reporter or bypass")
	completeFlag(cmd, "role", oneOf(auth.Reader, auth.Writer, auth.Admin, auth.Reporter, auth.Bypass))

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if req.Name, err = parse.Name("token name", args[0]); err != nil {
			return err
		}
		if req.Role == "" {
			return usagef("missing --role: want reader, writer, admin, reporter or bypass")
		}
		if _, err := auth.ParseRole(req.Role); err != nil {
			return err
		}
		req.Secret = auth.NewSecret() // made here, so that a lost response does not lose it
		resp, err := call(cmd.Context(), p, api.CreateToken, req)
		if e, ok := errors.AsType[*client.Error](err); ok && e.MaybeApplied {
			return fmt.Errorf("%w; if token %s now exists, nobody has its secret, so revoke it", err, req.Name)
		} else if err != nil {
			return err
		}
		resp.Secret = req.Secret
		if err := p.print(resp, func() { p.printLine("%s", resp.Secret) }); err != nil {
			return fmt.Errorf("%w; the secret of token %s is lost, so revoke it", err, req.Name)
		}
		p.printStderr(fmt.Sprintf("Created token %s with the role %s. Keep the secret: it cannot be shown again.", req.Name, resp.GetToken().GetRole()))
		return nil
	}
	return cmd
}

func (p *program) tokenList() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List tokens, without their secrets",
		Example: "  ipfctl token list",
		RunE: func(cmd *cobra.Command, _ []string) error {
			l := list[*ipfv1.Token]{
				p: p, field: "tokens", ifEmpty: "No tokens.",
				columns: []string{"NAME", "ROLE", "CREATED", "AUTHOR"},
				row: func(t *ipfv1.Token) []string {
					return []string{t.GetName(), t.GetRole(), formatTime(t.GetCreatedAt()), t.GetAuthor()}
				},
			}
			return l.end(p.eachToken(cmd.Context(), l.add))
		},
	}
}

func (p *program) eachToken(ctx context.Context, visit func(*ipfv1.Token) error) (stale bool, _ error) {
	return eachItem(func(token string) (*ipfv1.ListTokensResponse, error) {
		return call(ctx, p, api.ListTokens, &ipfv1.ListTokensRequest{PageSize: pageSize, PageToken: token})
	}, (*ipfv1.ListTokensResponse).GetTokens, visit)
}

func (p *program) tokenRevoke() *cobra.Command {
	return &cobra.Command{
		Use:               "revoke NAME",
		Aliases:           []string{"delete", "rm"},
		Short:             "Revoke a token",
		Example:           "  ipfctl token revoke ci",
		Args:              exactArgs(tokenNameArg),
		ValidArgsFunction: firstArg(p.completeFrom(p.tokenNames)),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := parse.Name("token name", args[0])
			if err != nil {
				return err
			}
			return run(cmd, p, api.RevokeToken, &ipfv1.RevokeTokenRequest{Name: name}, func(*ipfv1.RevokeTokenResponse) {
				p.printLine("Revoked token %s.", name)
			})
		},
	}
}
