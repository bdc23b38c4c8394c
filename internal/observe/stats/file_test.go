package stats

import (
	"bytes"
	"context"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// run starts a Recorder in a synctest bubble. stop returns its log.
func run(t *testing.T, path string) (_ *Recorder, stop func() string) {
	var log strings.Builder
	r := New()
	ctx, cancel := context.WithCancel(t.Context())
	go r.Run(ctx, path, slog.New(slog.NewTextHandler(&log, nil)))
	synctest.Wait()
	return r, func() string {
		cancel()
		synctest.Wait()
		return log.String()
	}
}

var refusal = Request{Outcome: Denied, Client: client(1), Country: policy.Country{'D', 'E'}, ASN: 7, App: "shop", Rule: 9}

func TestRun_KeepsStatisticsAcrossARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "stats.gz")
		before, stop := run(t, path)
		for i := range 20 {
			time.Sleep(7*time.Minute + time.Millisecond)
			before.Record(&Request{Client: client(i % 3 * 256)})
			before.Record(&refusal)
		}
		equal(t, "log", stop(), "")

		after, stop := run(t, path)
		defer stop()
		for _, window := range []string{"1h", "24h"} {
			if got, want := sum(t, window, time.Now(), after), sum(t, window, time.Now(), before); !proto.Equal(got, want) {
				t.Errorf("%s: got %v\nwant %v", window, got, want)
			}
		}
		after.Record(&refusal)
		equal(t, "denied in a day", sum(t, "24h", time.Now(), after).GetTotal().GetDenied(), 21)
		equal(t, "denied in a minute", sum(t, "1m", time.Now(), after).GetTotal().GetDenied(), 2)
		equal(t, "the counter for Prometheus", after.Total(), Counts{Denied: 1})
	})
}

func TestRun_SavesEveryMinuteWithRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "stats.gz")
		r, stop := run(t, path)
		defer stop()
		for want := 1; want <= 3; want++ {
			r.Record(&refusal)
			time.Sleep(saveEvery)
			synctest.Wait()
			equal(t, "steps saved", len(testutil.Must(loadHistory(path)).fine), want)
		}
		testutil.Must(0, os.Remove(path))
		time.Sleep(time.Hour)
		equal(t, "files written while idle", len(testutil.Must(os.ReadDir(filepath.Dir(path)))), 0)
	})
}

func TestRun_GoesOnWithoutItsFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		damaged := filepath.Join(t.TempDir(), "stats.gz")
		testutil.Must(0, os.WriteFile(damaged, []byte("this is not gzip"), 0o600))
		for path, want := range map[string]string{damaged: "cannot read", filepath.Join(t.TempDir(), "gone", "stats.gz"): "cannot save"} {
			r, stop := run(t, path)
			r.Record(&refusal)
			time.Sleep(2 * saveEvery)
			equal(t, "denied", sum(t, "1h", time.Now(), r).GetTotal().GetDenied(), 1)
			if log := stop(); !strings.Contains(log, want) {
				t.Errorf("no %q in the log: %s", want, log)
			}
		}
		equal(t, "steps in the file that replaced the damaged one", len(testutil.Must(loadHistory(damaged)).fine), 1)
	})
}

func TestLoadHistory_TakesAllOrNothing(t *testing.T) {
	r, path := New(), filepath.Join(t.TempDir(), "stats.gz")
	r.recordAt(noon, refusal)
	var whole bytes.Buffer
	testutil.Must(0, r.snapshot().write(&whole))
	want := sum(t, "1h", noon, r)
	for i := range whole.Len() {
		flipped := slices.Clone(whole.Bytes())
		flipped[i] ^= 0x10
		for _, content := range [][]byte{whole.Bytes()[:i], flipped} {
			testutil.Must(0, os.WriteFile(path, content, 0o600))
			r.endStep(noon)
			err := r.load(path)
			if got := sum(t, "1h", noon, r); err == nil && !proto.Equal(got, want) || err != nil && len(r.past.fine)+len(r.past.coarse) > 0 {
				t.Fatalf("damage at byte %d gave %v and %v", i, err, got)
			}
		}
	}
}

// BenchmarkFullHistory has a day in which every ranking and 200 countries are full.
func BenchmarkFullHistory(b *testing.B) {
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc) / 1e6
	}
	empty, r, end := heap(), New(), noon.Add(coarseSpan)
	for at, step := noon, coarseStep; at.Before(end); at = at.Add(step) {
		for i := range 2 * MaxTop {
			r.recordAt(at, Request{Outcome: Denied, Client: client(rand.Int()), Country: countryAt(i), ASN: policy.ASN(rand.N(400_000)), Rule: rand.N[uint64](1e6)})
		}
		if end.Sub(at) <= fineSpan {
			step = fineStep
		}
	}
	held, path := heap()-empty, filepath.Join(b.TempDir(), "stats.gz")
	b.Run("save", func(b *testing.B) {
		for b.Loop() {
			testutil.Must(0, r.snapshot().save(path))
		}
		b.ReportMetric(held, "heap-MB")
		b.ReportMetric(float64(testutil.Must(os.Stat(path)).Size())/1e6, "file-MB")
	})
	b.Run("load", func(b *testing.B) {
		for b.Loop() {
			testutil.Must(loadHistory(path))
		}
	})
	b.Run("report", func(b *testing.B) {
		q := testutil.Must(ParseQuery(nil, end))
		for b.Loop() {
			r.Report(q)
		}
	})
}
