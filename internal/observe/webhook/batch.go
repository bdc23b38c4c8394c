package webhook

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A batch is one request's content. It follows from the history alone, so every leader
// makes the same one for as long as the history remembers its events.
type batch struct {
	id string

	Cluster string `json:"cluster"`
	Webhook string `json:"webhook"`
	// The batch has the events after the first of these log indexes, up to the second.
	AfterIndex uint64  `json:"after_index"`
	LastIndex  uint64  `json:"last_index"`
	Events     []event `json:"events"`
}

type event struct {
	ID   string    `json:"id"`
	Type string    `json:"type"`
	Time time.Time `json:"time"`
	Text string    `json:"text"` // one line for people

	// An event has those of the following that suit its type.
	Subject string      `json:"subject,omitempty"`
	Cause   string      `json:"cause,omitempty"`
	Ban     *ban        `json:"ban,omitempty"`
	Summary *banSummary `json:"summary,omitempty"`
}

// newBatch returns the batch that d is sending.
func newBatch(state *fsm.State, w *ipfv1.Webhook, d *ipfv1.Delivery) *batch {
	b := &batch{Cluster: state.ClusterID, Webhook: w.GetName(), AfterIndex: d.GetCursor(), LastIndex: d.GetBatchEnd()}
	b.id = fmt.Sprintf("msg_%s_%s_%d_%d", b.Cluster, strings.ReplaceAll(b.Webhook, ".", "~"), b.AfterIndex, b.LastIndex) // it may hold no dot
	if b.AfterIndex < state.History.EvictedIndex {
		b.add(event{
			ID: b.eventID(b.AfterIndex, "lost"), Type: "events_lost", Time: time.Now().UTC(),
			Text: "Events may have been lost: more happened since the last delivery than the cluster remembers",
		})
	}

	var wanted []*fsm.Event
	for e := range state.History.After(b.AfterIndex) {
		if e.Index() > b.LastIndex {
			break
		}
		if wants(w, e) {
			wanted = append(wanted, e)
		}
	}
	if bans := slices.DeleteFunc(slices.Clone(wanted), func(e *fsm.Event) bool { return !isBans(e) }); countBans(bans) > maxListed {
		b.addSummary(bans)
		wanted = slices.DeleteFunc(wanted, isBans)
	}
	for _, e := range wanted {
		if isBans(e) {
			b.addBans(e)
		} else {
			b.addNotice(e)
		}
	}
	return b
}

// eventID names one of the events that come from the log entry at index.
func (b *batch) eventID(index uint64, part string) string {
	return fmt.Sprintf("%s-%d-%s", b.Cluster, index, part)
}

// add keeps an event's text to one line, in which no character hides or reorders others.
func (b *batch) add(e event) {
	e.Text = strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return ' '
	}, e.Text)
	b.Events = append(b.Events, e)
}

// addNotice words any action by its name: feed_failed is "Feed failed".
func (b *batch) addNotice(e *fsm.Event) {
	action, detail := e.Summary.GetAction(), e.Summary.GetDetail()
	subject, cause, _ := strings.Cut(detail, ": ")
	b.add(event{
		ID: b.eventID(e.Index(), "0"), Type: action, Time: timeOf(e), Subject: subject, Cause: cause,
		Text: strings.ToUpper(action[:1]) + strings.ReplaceAll(action[1:], "_", " ") + ": " + detail,
	})
}

func timeOf(e *fsm.Event) time.Time { return wire.Time(e.Summary.GetTime()) }

// slackEscaper escapes Slack's control characters, with which text could mention or link.
var slackEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

func (b *batch) body(format string) ([]byte, error) {
	var latest time.Time
	var lines []string
	for _, e := range b.Events {
		if lines = append(lines, slackEscaper.Replace(e.Text)); e.Time.After(latest) {
			latest = e.Time
		}
	}
	if format == FormatSlack {
		return json.Marshal(struct {
			Text string `json:"text"`
			// These are false, so that users' text is neither styled nor fetched.
			Markup      bool `json:"mrkdwn"`
			UnfurlLinks bool `json:"unfurl_links"`
			UnfurlMedia bool `json:"unfurl_media"`
		}{Text: strings.Join(lines, "\n")})
	}
	return json.Marshal(struct {
		Type      string    `json:"type"`
		Timestamp time.Time `json:"timestamp"`
		Data      *batch    `json:"data"`
	}{"ipf.events", latest, b})
}
