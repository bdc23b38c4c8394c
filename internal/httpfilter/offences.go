package httpfilter

import (
	"net/http"
	"time"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// counted is a request whose answer may turn out to be an offence.
type counted struct {
	state *policy.State
	event ban.Event
	steps []policy.Step
	buf   [3]policy.Step
}

func newCounted(state *policy.State, steps []policy.Step, event ban.Event) *counted {
	c := &counted{state: state, event: event}
	c.steps = append(c.buf[:0], steps...)
	return c
}

func newEvent(sent *Request, req *policy.Request) ban.Event {
	header := func(name string) string { return clientip.First(sent.Headers.Values(name)) }
	return ban.Event{
		Client: req.Client, Time: req.Time, Host: sent.Host, Target: sent.Target, Path: req.Path,
		Login:   sent.Method == http.MethodPost || !clientip.IsBlank(sent.Headers.Values("Authorization")),
		Induced: ban.Induced(header("Sec-Fetch-Site"), header("Sec-Fetch-Dest")),
	}
}

// Answered takes the status that the upstream gave an allowed request.
func (f *Filter) Answered(o *Outcome, status int) {
	if status >= http.StatusBadRequest {
		f.count(o.counted, 0, status)
	}
}

func (f *Filter) count(c *counted, failures, status int) {
	if c != nil {
		c.event.Time, c.event.Failures, c.event.Status = time.Now(), failures, status
		f.config.Limiter.Count(c.state, c.steps, &c.event)
	}
}
