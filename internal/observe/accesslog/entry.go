package accesslog

import (
	"net/netip"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// An Entry is one request. It may hold secrets in its URLs, which lines leave out.
type Entry struct {
	Time     time.Time // when the request arrived
	Duration time.Duration
	Listener string // "proxy" or "check"
	Client   netip.Addr
	Country  policy.Country
	ASN      policy.ASN

	Method, Host, Target string
	Protocol             string // a check does not say
	Referer, UserAgent   string

	Status int
	Bytes  int64 // of the response's body

	Verdict string // an outcome, as the statistics name it
	App     string
	// These say what refused the request.
	Cause  string
	Scope  policy.Scope
	Rule   uint64
	Reason string

	Upstream         string
	UpstreamStatus   int           // 0 if it did not answer
	UpstreamDuration time.Duration // until its headers
}

// withoutSecrets cuts the parts of a host, path or URL that may hold a secret: the query,
// the fragment, and a user's name and password with the scheme before them.
func withoutSecrets(s string) string {
	s, _, _ = strings.Cut(s, "?")
	s, _, _ = strings.Cut(s, "#")
	if strings.HasPrefix(s, "/") {
		return s
	}
	_, rest, isURL := strings.Cut(s, "://")
	if !isURL {
		rest = s
	}
	authority, _, _ := strings.Cut(rest, "/")
	if at := strings.LastIndexByte(authority, '@'); at >= 0 {
		return rest[at+1:]
	}
	return s
}

// How many bytes are kept of a path, and of any other text that a client chose.
const maxPath, maxText = 2048, 512

func clip(s string, limit int) string { return s[:min(len(s), limit)] }

// cleaned returns e as a line may show it.
func (e Entry) cleaned() Entry {
	e.Target = clip(withoutSecrets(e.Target), maxPath)
	e.Host, e.Referer = clip(withoutSecrets(e.Host), maxText), clip(withoutSecrets(e.Referer), maxText)
	e.Method, e.UserAgent = clip(e.Method, maxText), clip(e.UserAgent, maxText)
	return e
}
