package webhook

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/egress"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// A fixture is a state machine with the webhook "ops", added at index 2.
type fixture struct {
	*fsm.Machine
	banned int
}

func newFixture(topics ...string) *fixture {
	f := &fixture{Machine: fsm.New()}
	f.apply(&ipfv1.Command{Change: &ipfv1.Command_Init_{Init: &ipfv1.Command_Init{ClusterId: "c", AdminTokenHash: make([]byte, 32)}}})
	f.apply(&ipfv1.Command{Change: &ipfv1.Command_AddWebhook{AddWebhook: &ipfv1.StoredWebhook{Webhook: &ipfv1.Webhook{Name: "ops", Events: topics}}}})
	return f
}

func (f *fixture) apply(cmd *ipfv1.Command) {
	cmd.Time = timestamppb.New(epoch)
	result := testutil.Must(f.Apply(f.State().Index+1, testutil.Must(fsm.Encode(cmd, fsm.Format))))
	testutil.Must(result, fsm.Failure(result))
}

// bansOf returns the command that bans n addresses for an hour, from the first-th on.
func bansOf(first, n int, reason string) *ipfv1.Command {
	var bans []policy.Ban
	for i := first; i < first+n; i++ {
		addr := netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)})
		bans = append(bans, policy.Ban{Prefix: netip.PrefixFrom(addr, 32), Reason: reason, Length: time.Hour})
	}
	return wire.Bans(bans)
}

func (f *fixture) ban(n int, reason string) {
	f.apply(bansOf(f.banned, n, reason))
	f.banned += n
}

func (f *fixture) notice(action, detail string) {
	seen := &ipfv1.Conditions{Kind: "any", Revision: f.State().Conditions("any").GetRevision()}
	f.apply(&ipfv1.Command{Change: &ipfv1.Command_Notice_{Notice: &ipfv1.Command_Notice{Conditions: seen, Event: action, Detail: detail}}})
}

// batch returns all that has happened since the webhook was added.
func (f *fixture) batch() *batch {
	s := f.State()
	return newBatch(s, s.Webhook("ops").GetWebhook(), &ipfv1.Delivery{Cursor: 2, BatchEnd: s.Index})
}

func TestJSONBody(t *testing.T) {
	f := newFixture("bans", "feeds")
	f.ban(1, "scan")
	f.notice(fsm.MemberFailed, "not wanted")
	f.notice(fsm.FeedFailed, "drop: dial tcp: refused")
	b := f.batch()
	want := `{"type":"ipf.events","timestamp":"2030-01-01T00:00:00Z","data":{"cluster":"c","webhook":"ops","after_index":2,"last_index":5,"events":[` +
		`{"id":"c-3-0","type":"ban_added","time":"2030-01-01T00:00:00Z","text":"Banned 10.0.0.0/32 everywhere (scan), until 2030-01-01 01:00:00 UTC",` +
		`"ban":{"prefix":"10.0.0.0/32","app":"","route":"","reason":"scan","author":"","expires_at":"2030-01-01T01:00:00Z"}},` +
		`{"id":"c-5-0","type":"feed_failed","time":"2030-01-01T00:00:00Z","text":"Feed failed: drop: dial tcp: refused","subject":"drop","cause":"dial tcp: refused"}]}}`
	if got := string(testutil.Must(b.body(FormatJSON))); got != want || b.id != "msg_c_ops_2_5" {
		t.Errorf("got %s\n%s\nwant\n%s", b.id, got, want)
	}
}

func TestSlackTextStaysText(t *testing.T) {
	f := newFixture("bans")
	f.ban(1, "<!channel> & <https://example.com|a link>\nBanned\u202e")
	var got struct {
		Text   string
		Mrkdwn *bool
	}
	testutil.Must(0, json.Unmarshal(testutil.Must(f.batch().body(FormatSlack)), &got))
	want := "Banned 10.0.0.0/32 everywhere (&lt;!channel&gt; &amp; &lt;https://example.com|a link&gt; Banned ), until 2030-01-01 01:00:00 UTC"
	if got.Text != want || got.Mrkdwn == nil || *got.Mrkdwn {
		t.Errorf("got %+v, want %s", got, want)
	}
}

func TestAFloodIsOneSummary(t *testing.T) {
	f := newFixture(fsm.Topics...)
	f.ban(maxListed, "login")
	if events := f.batch().Events; len(events) != maxListed || events[0].ID == events[1].ID {
		t.Fatalf("got %+v, want each ban with an id of its own", events)
	}
	f.notice(fsm.LeaderElected, "node2")
	f.ban(3000, "scan")
	for i := range 6 {
		f.ban(1, fmt.Sprint("other", i))
	}
	events := f.batch().Events
	const want = "3026 bans: 3000 everywhere (scan); 20 everywhere (login); 1 everywhere (other0); 1 everywhere (other1); 1 everywhere (other2); " +
		"3 for other reasons. The first were 10.0.0.0/32, "
	if len(events) != 2 || !strings.HasPrefix(events[0].Text, want) || len(events[0].Summary.Prefixes) != maxExamples || events[1].Text != "Leader elected: node2" {
		t.Errorf("got %+v", events)
	}
}

func TestBacklogIsDue(t *testing.T) {
	for name, c := range map[string]struct {
		perSecond, seconds int
		summarized         bool
		want               time.Duration
	}{
		"one ban":                  {1, 1, false, quietTime},
		"a steady trickle":         {2, 100, true, maxWait},
		"a new flood":              {50, 100, false, maxWait},
		"a flood that goes on":     {50, 100, true, summaryInterval},
		"a flood that has stopped": {50, 10, true, 9*time.Second + quietTime},
	} {
		f, b, lastSummary := newFixture("bans"), new(backlog), time.Time{}
		if c.summarized {
			lastSummary = epoch
		}
		second := 0
		for ; second < 100; second++ {
			if second < c.seconds {
				f.ban(c.perSecond, "")
			}
			now := epoch.Add(time.Duration(second) * time.Second)
			if b.read(&f.State().History, f.State().Webhook("ops"), now); b.due(now, lastSummary) {
				break
			}
		}
		if got := time.Duration(second) * time.Second; got != c.want {
			t.Errorf("%s is due after %s, want %s", name, got, c.want)
		}
	}
}

func TestBatchesOfNoticesAreBounded(t *testing.T) {
	f, b := newFixture("feeds"), new(backlog)
	for range 2 * maxListed {
		f.notice(fsm.FeedFailed, "drop")
	}
	if b.read(&f.State().History, f.State().Webhook("ops"), epoch); !b.due(epoch, epoch) || b.end != 2+maxListed {
		t.Errorf("got %+v", b)
	}
}

func TestACursorPassesWhatItDoesNotWant(t *testing.T) {
	f, b := newFixture("cluster"), new(backlog)
	for ; !b.due(epoch, epoch); b.read(&f.State().History, f.State().Webhook("ops"), epoch) {
		f.ban(policy.MaxBatch, "")
	}
	if !b.empty() {
		t.Errorf("got %+v, want it due before the history forgets any", b)
	}
}

// The values are those that the Standard Webhooks libraries test with.
func TestSignature(t *testing.T) {
	key := testutil.Must(base64.StdEncoding.DecodeString("MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"))
	h := signedHeader(key, "msg_p5jXN8AQM9LWM0D4loKWxJek", time.Unix(1614265330, 0), []byte(`{"test": 2432232314}`))
	if got, want := h.Get("webhook-signature"), "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestRetryDelay(t *testing.T) {
	down := errors.New("down")
	for _, c := range []struct {
		failures uint32
		cause    error
		want     time.Duration
	}{
		{1, down, time.Second},
		{4, down, 8 * time.Second},
		{1 << 31, down, maxRetry},
		{1, &egress.StatusError{RetryAfter: 30 * time.Second}, 30 * time.Second},
		{1, &egress.StatusError{RetryAfter: 24 * time.Hour}, maxRetryAfter},
	} {
		if got := retryDelay(c.failures, c.cause); got < c.want || got > c.want+c.want/10 {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
