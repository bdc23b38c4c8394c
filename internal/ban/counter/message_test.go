package counter

import (
	"bytes"
	"encoding/hex"
	"testing"
	"time"
)

// Nodes of different releases must understand each other.
func TestMessageFormatIsStable(t *testing.T) {
	const want = "01" + "0000000000000007" + "0000000000000002" +
		"0000000000000001" + "00000000000000000000ffff00000009" + "80" + "64" + "c0843d" +
		"02" + "0a0001" + "3c1405" + "00"
	const us = time.Microsecond
	client, runs := key(9).id(), []run{{10 * us, 30 * us, 5}, {90 * us, 90 * us, 1}}
	msg := appendReport(appendHeader(nil, header{7, 2}), &client, per(100, time.Second), runs, nil, 100*us)
	if got := hex.EncodeToString(msg); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestNewestReportOfEachSenderCounts(t *testing.T) {
	c := newFakeClockCounter(0)
	for _, step := range []struct {
		from header
		n    int64
		want int
	}{
		{header{1, 5}, 10, 10},
		{header{1, 5}, 10, 10},
		{header{1, 4}, 7, 10},
		{header{2, 1}, 3, 13},
		{header{1, 6}, 9, 12},
		{header{c.self, 1}, 50, 12},
	} {
		c.Receive(message(step.from, key(1), per(100, time.Second), step.n))
		if got := c.known(key(1)); got != step.want {
			t.Errorf("after %+v: %d", step, got)
		}
	}
}

func TestBadMessageIsDroppedWhole(t *testing.T) {
	rate := per(100, time.Second)
	good := message(header{1, 1}, key(1), rate, 5)
	c := newFakeClockCounter(0)
	bad := [][]byte{
		nil,
		good[:len(good)-1],
		append(bytes.Clone(good), 0),
		append([]byte{version + 1}, good[1:]...),
		append(bytes.Clone(good), bytes.Repeat(good[headerSize:], 40)...),
		message(header{1, 1}, key(1), per(0, time.Second), 5),
		message(header{1, 1}, key(1), per(100, 0), 5),
		message(header{1, 1}, key(1), rate, 0),
	}
	for _, msg := range bad {
		c.Receive(msg)
	}
	if got := c.Stats(); got != (Stats{Dropped: uint64(len(bad))}) {
		t.Errorf("after %d bad messages: %+v", len(bad), got)
	}
}

func FuzzReceive(f *testing.F) {
	rate := per(100, time.Second)
	f.Add(message(header{1, 1}, key(1), rate, 5))
	f.Add(message(header{1, 1}, key(1), per(1, time.Hour), maxRequests))
	client := key(1).id()
	f.Add(appendMarks(appendHeader(nil, header{1, 1}), &client, rate, []mark{{id: 1}, {id: 2, spent: true}}, 0))
	f.Fuzz(func(t *testing.T, msg []byte) {
		c := newFakeClockCounter(MinMaxBytes)
		c.takeN(key(1), rate, 99)
		c.Receive(msg)
		once := c.known(key(1))
		c.Receive(msg)
		if twice := c.known(key(1)); once < 99 || twice != once {
			t.Fatalf("99 requests became %d, and %d on a repeat", once, twice)
		}
		res := c.Take(key(1), rate)
		c.now += res.RetryAfter
		if !res.OK && (res.Refusals < 1 || res.RetryAfter > rate.Window || !c.Take(key(1), rate).OK) {
			t.Fatalf("still refused after %+v", res)
		}
		if _, _, ok := parseMessage(c.compose(nil)); !ok {
			t.Fatal("the answer is malformed")
		}
	})
}
