package httpfilter

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/blockpage"
	"github.com/ipf-cluster/ipf/internal/observe/audit"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// withPage turns a 403 or 429 into what "deny-body page" gives: the page for a browser, and
// the generic JSON for any other client. accept is the lines of the Accept header.
func (f *Filter) withPage(r Refusal, page policy.BlockPage, state *policy.State, req policy.Request, accept []string) Refusal {
	if r.Status == http.StatusForbidden {
		r = accessDenied
	}
	r.varies = true
	if !prefersHTML(accept) {
		return r
	}
	wait := time.Duration(r.retryAfter) * time.Second
	if r.Status == http.StatusForbidden {
		wait = state.DeniedFor(req)
		r.retryAfter = wholeSeconds(wait)
	}
	var err error
	r.page, err = blockpage.Render(page.Template, blockpage.Notice{
		Status: r.Status, Client: req.Client, Reference: audit.Reference(req.Client, req.Time), Contact: page.Contact, Time: req.Time, Wait: wait,
	})
	if err != nil {
		if log, ok := f.templateLog.Admit(req.Time); ok {
			log.Warn("the page-template failed, so the built-in page was sent", "host", Truncate(req.Host), "error", Truncate(err.Error()))
		}
	}
	return r
}

// prefersHTML reports whether Accept names HTML, and ranks it above JSON. Wildcards count
// for neither: a browser names HTML when it navigates, and programs send */*.
func prefersHTML(accept []string) bool {
	var html, json float64
	for _, line := range accept {
		for item := range strings.SplitSeq(line, ",") {
			mediaType, params, _ := strings.Cut(item, ";")
			switch mediaType = strings.TrimSpace(mediaType); {
			case strings.EqualFold(mediaType, "text/html"):
				html = max(html, quality(params))
			case strings.EqualFold(mediaType, "application/json"):
				json = max(json, quality(params))
			}
		}
	}
	return html > json
}

// quality returns the weight among a media type's parameters. A malformed one is 0.
func quality(params string) float64 {
	for param := range strings.SplitSeq(params, ";") {
		if name, value, _ := strings.Cut(strings.TrimSpace(param), "="); strings.EqualFold(name, "q") {
			q, _ := strconv.ParseFloat(value, 64)
			return q
		}
	}
	return 1
}
