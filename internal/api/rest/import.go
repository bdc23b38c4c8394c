package rest

import (
	"cmp"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/geo"
	"github.com/ipf-cluster/ipf/internal/format/iplist"
	"github.com/ipf-cluster/ipf/internal/importer"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	// maxImport is the size of a list, packed or unpacked. ipfctl takes larger ones,
	// since it reads them outside the node.
	maxImport = 32 << 20
	// sampleSize is how many of a list's rules the answer shows.
	sampleSize = 10
)

type fileName struct {
	Name string `json:"name" doc:"The file's name, for messages and the record of the change."`
}

type importQuery struct {
	scope
	fileName
	Global      bool   `json:"global" doc:"Needed to import an application's export into the global scope."`
	Action      string `json:"action" doc:"For entries that name none: deny (the default), allow or trust."`
	Reason      string `json:"reason" doc:"For entries with no reason."`
	TTL         string `json:"ttl" doc:"For entries with no expiry: a duration such as 7d, or never."`
	Format      string `json:"format" doc:"The list's format, if it is not to be detected."`
	Column      string `json:"column" doc:"The column or JSON key that holds the entries."`
	Select      string `json:"select" doc:"Import only the records with these KEY=VALUE, separated by commas."`
	DryRun      bool   `json:"dry_run" doc:"Answer without changing anything."`
	SkipInvalid bool   `json:"skip_invalid" doc:"Import the rest of a list that has broken entries or is cut off."`
	SkipPrivate bool   `json:"skip_private" doc:"Leave out what overlaps a private, loopback or link-local range."`
}

func (q *importQuery) options() (o importer.Options, err error) {
	o = importer.Options{
		Options: iplist.Options{MaxBytes: maxImport, Format: q.Format, Column: q.Column},
		Name:    cmp.Or(q.Name, "the list"), Reason: q.Reason, TTL: q.TTL,
		DryRun: q.DryRun, SkipInvalid: q.SkipInvalid, SkipPrivate: q.SkipPrivate,
	}
	if q.Select != "" {
		o.Select = strings.Split(q.Select, ",")
	}
	switch named := q.App != "" || q.Route != ""; {
	case named && q.Global:
		return o, errs.Invalid.Errorf("global cannot go with app or route")
	case named || q.Global:
		o.Scope = &ipfv1.Scope{App: q.App, Route: q.Route}
	}
	if q.Action != "" {
		action, err := ruleType(q.Action).action()
		if err != nil {
			return o, err
		}
		o.Action = policy.Action(action)
	}
	if q.TTL != "" && !strings.EqualFold(q.TTL, "never") {
		_, err = parse.Duration(q.TTL)
	}
	return o, cmp.Or(err, policy.CheckReason(q.Reason), o.Check())
}

type importResult struct {
	importer.Summary
	Broken []string              `json:"broken" doc:"The first entries that could not be read."`
	Rules  map[policy.Action]int `json:"rules" doc:"How many rules the list makes, by action."`
	Sample []importedRule        `json:"sample" doc:"A few of them."`
}

type importedRule struct {
	Prefix    string     `json:"prefix"`
	Action    string     `json:"action"`
	Reason    string     `json:"reason"`
	TTL       string     `json:"ttl"`
	ExpiresAt *time.Time `json:"expires_at"`
}

func importRules(c *call, q *importQuery, body *file) (*importResult, error) {
	options, err := q.options()
	if err != nil {
		return nil, err
	}
	list, err := importer.Read(body, options)
	if err != nil {
		return nil, err
	}
	if warnings, err := list.Review(); err != nil {
		return nil, &warnedError{err, append(list.Broken(), warnings...)}
	}
	resp, err := stream(c.ctx, c.service.ImportRules, list.Requests(c.requestID))
	if err != nil {
		return nil, err
	}
	c.markStale(resp.GetStale())
	return &importResult{list.Summary(resp), append([]string{}, list.Broken()...), list.Rules(), sample(list)}, nil
}

func sample(list *importer.Import) []importedRule {
	rules := []importedRule{}
	for run := range list.Runs(1) {
		rule := importedRule{Prefix: run.GetPrefixes()[0], Action: run.GetAction(), Reason: run.GetReason(), TTL: run.GetTtl()}
		if run.GetExpiresAt() != nil {
			rule.ExpiresAt = new(run.GetExpiresAt().AsTime())
		}
		if rules = append(rules, rule); len(rules) == sampleSize {
			break
		}
	}
	return rules
}

func loadGeoIP(c *call, q *fileName, body *file) (*ipfv1.LoadGeoIPResponse, error) {
	db, err := geo.ReadCountries(c.ctx, body)
	if err != nil {
		return nil, errs.Invalid.Errorf("%v", err)
	}
	return stream(c.ctx, c.service.LoadGeoIP, importer.Countries(db, cmp.Or(q.Name, "an upload"), c.requestID))
}

func loadASNs(c *call, q *fileName, body *file) (*ipfv1.LoadASNsResponse, error) {
	db, err := geo.ReadASNs(c.ctx, body)
	if err != nil {
		return nil, errs.Invalid.Errorf("%v", err)
	}
	return stream(c.ctx, c.service.LoadASNs, importer.ASNs(db, cmp.Or(q.Name, "an upload"), c.requestID))
}
