package policy

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// common stands for [commonTraps] among a policy's trap paths.
const common = "common"

// commonTraps hold secrets or a known hole, and no site serves them on purpose.
var commonTraps = []string{
	"/.env", "/.env.bak", "/.env.local", "/.env.production", "/.git/*", "/.hg/*", "/.svn/*",
	"/.aws/*", "/.ssh/*", "/.htpasswd", "/wp-config.php.bak", "/vendor/phpunit/*",
}

// CountsAnswers reports whether the scope has a limit on failures or on probes.
func (p *Policy) CountsAnswers() bool { return p.FailureLimit.Count > 0 || p.ProbeLimit.Count > 0 }

// Trap returns the pattern of a trap that some variant of path falls into, or "".
func (p *Policy) Trap(path Path) string {
	for _, variant := range path.variants {
		for i, trap := range p.TrapPaths {
			patterns := p.TrapPaths[i : i+1]
			if trap == common {
				patterns = commonTraps
			}
			for _, pattern := range patterns {
				if Overlap(pattern, variant) {
					return pattern
				}
			}
		}
	}
	return ""
}

func parseTrapPaths(text string) ([]string, error) {
	return parseList("trap paths", splitList(text), MaxTrapPaths, func(text string) (string, error) {
		if strings.EqualFold(text, common) {
			return common, nil
		}
		pattern, err := parsePattern("path", text)
		if pattern == "/" || pattern == "/*" {
			return "", errs.BadValue("path", text, "that would ban every visitor")
		}
		return pattern, err
	})
}

func parseOffenceRate(text string) (Rate, error) { return parseRate(text, MaxOffences) }

// A Status is an HTTP status code.
type Status int

func parseFailureStatuses(text string) ([]Status, error) {
	statuses, err := parseList("statuses", splitList(text), maxFailureStatuses, func(text string) (Status, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < http.StatusBadRequest || n > 599 {
			return 0, errs.BadValue("status", text, "want a number from 400 to 599, since a request that succeeds never counts")
		}
		return Status(n), nil
	})
	slices.Sort(statuses)
	return statuses, err
}

func checkNeighbours(p *Policy) error {
	if p.BanNeighbours == 1 {
		return errs.BadValue("value", "1", "want 2 or more; to count and ban whole networks, set rate-ipv4-prefix and rate-ipv6-prefix")
	}
	return nil
}
