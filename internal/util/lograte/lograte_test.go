package lograte

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := Limit(slog.New(slog.NewTextHandler(&out, &slog.HandlerOptions{
			ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
				if a.Key == slog.TimeKey || a.Key == slog.LevelKey {
					return slog.Attr{}
				}
				return a
			},
		})), time.Minute)

		log.Info("a", "n", 1)
		log.Info("a", "n", 2)
		log.With("derived", true).Info("a")
		log.Info("b")
		time.Sleep(time.Minute)
		log.Info("a", "n", 3)

		if want := "msg=a n=1\nmsg=b\nmsg=a n=3 suppressed=2\n"; out.String() != want {
			t.Errorf("logged:\n%swant:\n%s", &out, want)
		}
	})
}

func TestThrottle_CountsWhatItLeftOut(t *testing.T) {
	const logBurst, logInterval = 10, 10 * time.Second
	var buf strings.Builder
	throttled := New(slog.New(slog.NewTextHandler(&buf, nil)), logBurst, logInterval)
	now := time.Now()
	for range logBurst + 7 {
		throttled.Admit(now)
	}
	log, ok := throttled.Admit(now.Add(logInterval))
	if !ok {
		t.Fatal("no room in a new interval")
	}
	log.Warn("again")
	if !strings.HasSuffix(buf.String(), "msg=again suppressed=7\n") {
		t.Errorf("log = %q", &buf)
	}
}
