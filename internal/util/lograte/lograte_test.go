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

		if want := "msg=a n=1\nmsg=b\nmsg=a n=3 repeats_left_out=2\n"; out.String() != want {
			t.Errorf("logged:\n%swant:\n%s", &out, want)
		}
	})
}
