package policy

import (
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A Rate is how many requests one client may make in any window of time. The
// zero value is no limit.
type Rate struct {
	Count  int
	Window time.Duration
}

const day = 24 * time.Hour

// Limits on a rate.
const (
	MaxRateCount  = 1_000_000_000
	MinRateWindow = time.Second
	MaxRateWindow = day
)

// ParseRate reads a rate such as "500/s", "100/m" or "1000/10m", or "none".
func ParseRate(text string) (Rate, error) { return parseRate(text, MaxRateCount) }

func parseRate(text string, maxCount int) (Rate, error) {
	if isNone(text) {
		return Rate{}, nil
	}
	count, per, _ := strings.Cut(text, "/")
	if per = strings.TrimSpace(per); len(per) == 1 {
		per = "1" + per
	}
	n, countErr := strconv.Atoi(strings.TrimSpace(count))
	window, windowErr := parse.Duration(per)
	switch {
	case countErr != nil || windowErr != nil:
		return Rate{}, errs.BadValue("rate", text, "want a count and a time, such as 500/s, 100/m or 1000/10m, or none")
	case n < 1 || n > maxCount:
		return Rate{}, errs.BadValue("rate", text, "the count must be from 1 to "+strconv.Itoa(maxCount))
	case window < MinRateWindow || window > MaxRateWindow:
		return Rate{}, errs.BadValue("rate", text, "the time must be from one second to one day")
	}
	return Rate{Count: n, Window: window}, nil
}

// String returns the rate as [ParseRate] reads it.
func (r Rate) String() string {
	if r.Count == 0 {
		return none
	}
	per := parse.FormatDuration(r.Window)
	if len(per) == 2 {
		per = strings.TrimPrefix(per, "1")
	}
	return strconv.Itoa(r.Count) + "/" + per
}

// RateClient returns the prefix that rate limits count a canonical address under.
func (p *Policy) RateClient(addr netip.Addr) netip.Prefix {
	return netaddr.Client(addr, p.RateIPv4Prefix, p.RateIPv6Prefix)
}
