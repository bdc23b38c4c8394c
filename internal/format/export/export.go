// Package export writes a scope's rules for other programs: either the addresses
// that they deny, as the fewest prefixes, or the rules themselves.
package export

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"iter"
	"regexp"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	defaultFormat  = "plain"
	defaultSetName = "ipf"
	// maxSetName leaves room for a suffix within the 31 bytes that ipset allows.
	maxSetName = 24
	// chunkSize is how much is written at a time.
	chunkSize = 64 << 10

	plainText = "text/plain; charset=utf-8"
)

// A format writes an export. Its writer keeps the first error until it is flushed.
type format struct {
	name, contentType string
	write             func(*Export, *bufio.Writer)
	wholeRules        bool
	hasSets           bool
}

var formats = []format{
	{name: "plain", contentType: plainText, write: (*Export).writePlain},
	{name: "nginx", contentType: plainText, write: (*Export).writeNginx},
	{name: "haproxy", contentType: plainText, write: (*Export).writePlain},
	{name: "nft", contentType: plainText, write: (*Export).writeNft, hasSets: true},
	{name: "ipset", contentType: plainText, write: (*Export).writeIPSet, hasSets: true},
	{name: "csv", contentType: "text/csv; charset=utf-8", write: (*Export).writeCSV, wholeRules: true},
	{name: "json", contentType: "application/json", write: (*Export).writeJSON, wholeRules: true},
}

// Formats returns the name of every format, the default first.
func Formats() (names []string) {
	for _, f := range formats {
		names = append(names, f.name)
	}
	return names
}

// Options say what to export. The zero value is the global scope as a plain list.
type Options struct {
	Scope   policy.Scope
	Format  string
	Source  policy.Source // empty for all
	SetName string        // for nft and ipset
}

// Parse checks a request and returns its options, with the defaults filled in.
func Parse(req *ipfv1.ExportRulesRequest) (o Options, err error) {
	if o.Scope, err = policy.ParseScope(req.GetScope().GetApp(), req.GetScope().GetRoute()); err != nil {
		return Options{}, err
	}
	if req.GetSource() != "" {
		if o.Source, err = policy.ParseSource(req.GetSource()); err != nil {
			return Options{}, err
		}
	}
	o.Format, o.SetName = req.GetFormat(), req.GetSetName()
	_, err = o.normalize()
	return o, err
}

var setName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]*$`)

// normalize checks the format and the set name, and fills in their defaults.
func (o *Options) normalize() (format, error) {
	for _, f := range formats {
		if !strings.EqualFold(f.name, cmp.Or(o.Format, defaultFormat)) {
			continue
		}
		o.Format = f.name
		if !f.hasSets {
			if o.SetName != "" {
				return f, errs.BadValue("set name", o.SetName, "only the formats nft and ipset have sets")
			}
			return f, nil
		}
		if o.SetName = cmp.Or(o.SetName, defaultSetName); len(o.SetName) > maxSetName || !setName.MatchString(o.SetName) {
			return f, errs.BadValue("set name", o.SetName, fmt.Sprintf("want up to %d letters, digits, - and _, starting with a letter", maxSetName))
		}
		return f, nil
	}
	return format{}, errs.BadValue("format", o.Format, "want one of "+strings.Join(Formats(), ", "))
}

// An Export is one scope at one moment. Any number of goroutines may use it.
type Export struct {
	options Options
	format  format
	state   *policy.State
	policy  *policy.Policy

	rules  iter.Seq[*policy.Rule] // for a format of whole rules
	denied *denied                // for the others
}

// New prepares an export of the rules that are unexpired at now.
func New(state *policy.State, o Options, now time.Time) (*Export, error) {
	f, err := o.normalize()
	if err != nil {
		return nil, err
	}
	e := &Export{options: o, format: f, state: state}
	if e.policy, err = state.Policy(o.Scope); err != nil {
		return nil, err
	}
	if !f.wholeRules {
		e.denied = newDenied(state, o, e.policy.Precedence, now)
	} else if e.rules, err = state.Select(policy.Filter{Scope: &o.Scope, Source: o.Source}, 0, now); err != nil {
		return nil, err
	}
	return e, nil
}

// WriteTo writes the export, and may be called again. Equal content has equal bytes.
func (e *Export) WriteTo(w io.Writer) (int64, error) {
	counted := &counter{w: w}
	buffered := bufio.NewWriterSize(counted, chunkSize)
	e.format.write(e, buffered)
	err := buffered.Flush()
	return counted.n, err
}

type counter struct {
	w io.Writer
	n int64
}

func (c *counter) Write(p []byte) (int, error) {
	n, err := c.w.Write(p)
	c.n += int64(n)
	return n, err
}

// ContentType returns the export's media type.
func (e *Export) ContentType() string { return e.format.contentType }

// Notes says where the filter differs from the export, and if a source is empty.
func (e *Export) Notes() (notes []string) {
	scope, source := e.options.Scope, e.options.Source
	add := func(text string) { notes = append(notes, fmt.Sprintf("scope %s %s", scope, text)) }
	if source != "" && e.state.SourceRuleCount(scope, source) == 0 {
		add("has no rules from the source " + string(source))
	}
	if e.format.wholeRules {
		return notes
	}
	if e.policy.Mode != policy.Enforce {
		add("is in mode " + string(e.policy.Mode) + " and refuses nothing, but the export holds what its rules deny")
	}
	if e.policy.Default == policy.Deny {
		add("denies by default, but the export holds only what its rules deny")
	}
	if e.policy.HasCountries() {
		add("also filters by country, which the export leaves out")
	}
	return notes
}
