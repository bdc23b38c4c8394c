package iplist

import (
	"fmt"
	"strings"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// Limits on [Options].
const (
	MaxSelectors = 64
	MaxOptionLen = 256 // bytes in a column's name or a selector
)

// Formats names the formats that can be read.
var Formats = []string{
	"plain", "p2p", "emule", "tor", "csv", "tsv", "json", "jsonl", "nginx", "nginx-geo", "apache", "ipset", "nft",
	"hosts-deny", "mikrotik", "fail2ban", "crowdsec", "ipf-csv", "ipf-json",
}

// Options adjust [Read].
type Options struct {
	// MaxBytes limits the size, packed and unpacked. 0 means DefaultMaxBytes.
	MaxBytes int64
	// Action is given to the entries that name none. It may be empty.
	Action policy.Action
	// Format is one of [Formats], or empty to detect it.
	Format string
	// Column holds the entries: a table's column, by name or by its number from 1, or a JSON key.
	Column string
	// Select keeps only the records that match. Each is "key=value", in any letter case.
	// The values of one key are alternatives, and different keys must all match.
	Select []string
	// Progress, if set, is told now and then how much of the input has been read.
	Progress func(bytesRead int64)
}

// Check refuses an unknown format or a malformed selector.
func (o Options) Check() error {
	if o.Format != "" {
		if _, err := parse.Word("format", o.Format, Formats...); err != nil {
			return err
		}
	}
	tooLong := fmt.Sprintf("longer than the limit of %d bytes", MaxOptionLen)
	if len(o.Column) > MaxOptionLen {
		return errs.BadValue("column", o.Column, tooLong)
	}
	for i, selector := range o.Select {
		switch key, _, ok := strings.Cut(selector, "="); {
		case !ok || trim(key) == "":
			return errs.BadValue("selector", selector, "want KEY=VALUE, such as service=CLOUDFRONT")
		case len(selector) > MaxOptionLen:
			return errs.BadValue("selector", selector, tooLong)
		case i == MaxSelectors:
			return errs.BadValue("selector", selector, fmt.Sprintf("more than the limit of %d selectors", MaxSelectors))
		}
	}
	return nil
}
