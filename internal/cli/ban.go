package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) banCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ban -",
		Short: "Ban the addresses that another program writes",
		Long: `Read lines of ADDRESS [TTL] [REASON] from standard input, and ban each address
or prefix as its line arrives. Blank lines and # comments are skipped.

A TTL is a duration such as 90s, 1h or 7d, or never, or - for the default. With
none here or in --ttl, the scope's ban-for applies, doubled for a repeat offence.
A ban that is in force is never shortened. Trusted addresses are skipped.

A bad line is reported and the rest are applied; the exit code is then 2.
Lift a ban with "ipfctl rule delete ADDRESS --source auto".`,
		Example: `  echo '203.0.113.7 1h too many logins' | ipfctl ban -
  tail -F offenders.log | ipfctl ban - --app shop --ttl 10m --reason scraping`,
		Annotations: map[string]string{verifyCommandKey: "ipfctl rule list --source auto"},
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || args[0] != "-" {
				return usagef(`ban reads standard input, and its one argument is "-"; to refuse an address by hand, use deny`)
			}
			return nil
		},
	}
	var defaults banDefaults
	scope := p.scopeFlags(cmd)
	singleFlag(cmd, &defaults.ttl, "ttl", "the `DURATION` of a ban whose line gives none, or never")
	cmd.Flags().StringVar(&defaults.reason, "reason", "", "`TEXT` for a ban whose line gives none; refused clients may be shown it")
	completeFlag(cmd, "ttl", oneOf("10m", "1h", "1d", "never"))

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if defaults.scope, err = scope.parse(); err != nil {
			return err
		}
		if _, err := checkRuleFlags(&defaults.ttl, "", defaults.reason); err != nil {
			return err
		}
		return p.streamBans(cmd.Context(), cmd.InOrStdin(), defaults)
	}
	return cmd
}

func (p *program) streamBans(ctx context.Context, input io.Reader, defaults banDefaults) error {
	c, err := p.connect()
	if err != nil {
		return err
	}
	// A read cannot be interrupted, so after a failure this goroutine may stay blocked.
	bans, done := make(chan client.Ban, client.BanWindow), make(chan struct{})
	defer close(done)
	unreadable := make(chan error, 1)
	go func() {
		defer close(bans)
		unreadable <- eachLine(input, func(number uint64, text string, lineErr error) bool {
			if first, _ := cutWord(text); lineErr == nil && (first == "" || first[0] == '#') {
				return true
			}
			req, err := defaults.parse(text)
			req.Sequence = number
			select {
			case bans <- client.Ban{Request: req, Invalid: cmp.Or(lineErr, err)}:
				return true
			case <-done:
				return false
			}
		})
	}()

	outcomes := map[string]int{}
	var lastLine uint64
	err = c.StreamBans(ctx, bans, func(resp *ipfv1.BanResponse) error {
		outcomes[resp.GetOutcome()]++
		lastLine = resp.GetSequence()
		return p.showBan(resp)
	})
	if err == nil && len(unreadable) > 0 {
		err = <-unreadable
	}
	if !p.json && (err == nil || lastLine > 0) {
		p.printLine("Banned %d, extended %d, unchanged %d, skipped %d, invalid %d.",
			outcomes["banned"], outcomes["extended"], outcomes["unchanged"], outcomes["skipped"], outcomes["invalid"])
	}
	switch {
	case err != nil && lastLine > 0:
		return fmt.Errorf("after line %d: %w", lastLine, err)
	case err == nil && outcomes["invalid"] > 0:
		return skippedInput{fmt.Errorf("passed over %s", count(outcomes["invalid"], "invalid line"))}
	}
	return err
}

func (p *program) showBan(resp *ipfv1.BanResponse) error {
	switch resp.GetOutcome() {
	case "invalid":
		p.printStderr(p.redact(fmt.Sprintf("line %d: %s", resp.GetSequence(), resp.GetMessage())))
	case "skipped":
		p.printStderr(fmt.Sprintf("line %d: skipped: %s", resp.GetSequence(), resp.GetMessage()))
	}
	if !p.json {
		return nil
	}
	text, err := formatJSON(resp, "")
	if err != nil {
		return err
	}
	return p.printJSONLine(p.redact(text))
}

// banDefaults are the values for what a line leaves out.
type banDefaults struct {
	scope       *ipfv1.Scope
	ttl, reason string
}

// looksLikeTTL matches a word that is more likely a faulty TTL than the start of a reason.
var looksLikeTTL = regexp.MustCompile(`(?i)^([-+.]*\pN|ttl[=:]|(forever|permanent)$)`)

// parse reads ADDRESS [TTL] [REASON]. It returns a request even with an error.
func (d banDefaults) parse(line string) (*ipfv1.BanRequest, error) {
	address, rest := cutWord(line)
	req := &ipfv1.BanRequest{Scope: d.scope, Prefix: address, Ttl: d.ttl}
	if _, _, err := netaddr.ParsePrefix(address); err != nil {
		return req, err
	}

	word, afterWord := cutWord(rest)
	_, _, notAddress := netaddr.ParsePrefix(word)
	switch _, notDuration := parse.Duration(word); {
	case word == "-":
		rest = afterWord
	case notDuration == nil || strings.EqualFold(word, "never"):
		req.Ttl, rest = word, afterWord
	case notAddress == nil:
		return req, errs.BadValue("TTL", word, "it is an address, and each needs a line of its own")
	case looksLikeTTL.MatchString(word):
		return req, fmt.Errorf("%w (write \"never\" for no end; a reason that starts like this needs a TTL or - before it)", notDuration)
	}
	if strings.HasPrefix(rest, "#") {
		rest = ""
	}
	req.Reason = cmp.Or(rest, d.reason)
	return req, policy.CheckReason(req.Reason)
}

// cutWord returns the first word of s and what follows, both trimmed.
func cutWord(s string) (word, rest string) {
	s = strings.TrimSpace(s)
	if i := strings.IndexFunc(s, unicode.IsSpace); i >= 0 {
		return s[:i], strings.TrimSpace(s[i:])
	}
	return s, ""
}
