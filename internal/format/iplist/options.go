package iplist

import (
	"fmt"
	"slices"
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
	// ForList says that the entries go to a named list, which any rule may let through.
	ForList bool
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

// A selector is an item of Options.Select. Those with the same key share a bit.
type selector struct {
	key, value string
	bit        uint64
}

func (r *reader) addSelector(text string) {
	key, value, _ := strings.Cut(text, "=")
	r.selectors = append(r.selectors, selector{key: trim(key), value: trim(value)})
	bit := uint64(1) << slices.IndexFunc(r.selectors, func(s selector) bool { return strings.EqualFold(s.key, trim(key)) })
	r.selectors[len(r.selectors)-1].bit, r.wantedKeys = bit, r.wantedKeys|bit
}

// match returns the bit of the selectors that a field satisfies, or 0.
func (r *reader) match(key, value string) uint64 {
	for _, s := range r.selectors {
		if strings.EqualFold(s.key, key) {
			if r.seenKeys |= s.bit; strings.EqualFold(s.value, trim(value)) {
				return s.bit
			}
		}
	}
	return 0
}

// matchFields is match for a record. Any value in an array may satisfy a selector.
func (r *reader) matchFields(fields []field) (bits uint64) {
	for _, f := range fields {
		if bits |= r.match(f.col.name, f.text); f.kind == '[' && r.selectors != nil {
			bits |= r.matchFields(f.items)
		}
	}
	return bits
}

// checkOptions fails if a selector or the column named nothing in the file.
func (r *reader) checkOptions() {
	for _, s := range r.selectors {
		if r.seenKeys&s.bit == 0 && r.list.Entries+r.list.Broken+r.list.LeftOut+r.list.Unselected > 0 {
			r.fail("cannot select by %q: no record of this %s list has such a field", s.key, r.list.Format)
		}
	}
	if r.Column != "" && !r.seenColumn {
		r.fail("this %s list has no column or key %q", r.list.Format, r.Column)
	}
}
