package accesslog

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

var line = string(JSON.appendLine(nil, &proxied))

// open returns a Log and the node's log, which may be read after Close.
func open(config Config) (*Log, *strings.Builder) {
	log := &strings.Builder{}
	config.Format, config.Log = JSON, slog.New(slog.NewTextHandler(log, nil))
	return testutil.Must(Open(config)), log
}

func wantLogged(t *testing.T, log *strings.Builder, text string) {
	t.Helper()
	if !strings.Contains(log.String(), text) {
		t.Errorf("no %q in the log: %s", text, log)
	}
}

func TestLog_LosesNoLineToRotationOrClose(t *testing.T) {
	const senders, each = 4, 2000 // all of which fit in the queue
	dir, reopen := t.TempDir(), make(chan os.Signal)
	path := filepath.Join(dir, "access.log")
	testutil.Must(0, os.WriteFile(path, []byte(line), 0o600))
	l, _ := open(Config{Path: path, Reopen: reopen})
	var sending sync.WaitGroup
	for range senders {
		sending.Go(func() {
			for range each {
				l.Record(&proxied)
			}
		})
	}
	testutil.Must(0, os.Rename(path, path+".1"))
	reopen <- syscall.SIGHUP
	reopen <- syscall.SIGHUP // is taken once the first is done
	sending.Wait()
	l.Record(&proxied)
	l.Close()

	old, fresh := string(testutil.Must(os.ReadFile(path+".1"))), string(testutil.Must(os.ReadFile(path)))
	equal(t, "both files hold every line", old+fresh == strings.Repeat(line, senders*each+2), true)
	equal(t, "the new file ends with a line", strings.HasSuffix(fresh, line), true)
	equal(t, "usage", l.Usage(), Usage{Written: senders*each + 1})
}

func TestLog_KeepsItsFileIfItCannotReopen(t *testing.T) {
	dir, reopen := filepath.Join(t.TempDir(), "logs"), make(chan os.Signal)
	testutil.Must(0, os.Mkdir(dir, 0o700))
	l, log := open(Config{Path: filepath.Join(dir, "access.log"), Reopen: reopen})
	testutil.Must(0, os.Rename(dir, dir+".old"))
	reopen <- syscall.SIGHUP
	reopen <- syscall.SIGHUP
	l.Record(&proxied)
	l.Close()
	equal(t, "the old file", string(testutil.Must(os.ReadFile(filepath.Join(dir+".old", "access.log")))), line)
	wantLogged(t, log, "cannot reopen")
}

func TestLog_DropsLinesForAStuckReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, stream := io.Pipe()
		l, log := open(Config{Stream: stream})
		l.Record(&proxied)
		synctest.Wait()
		for range queueBytes/len(line) + 7 {
			l.Record(&proxied)
		}
		time.Sleep(warnEvery + time.Second)
		equal(t, "usage", l.Usage(), Usage{Flooded: 7})
		l.Close()
		wantLogged(t, log, `lines are dropped" dropped=7`)
		wantLogged(t, log, "last lines are lost")
		reader.Close()
		<-l.closed
	})
}

// A smallDisk takes as many bytes as it has room for.
type smallDisk struct {
	bytes.Buffer
	room chan int // for each write
}

func (d *smallDisk) Write(b []byte) (int, error) {
	n, _ := d.Buffer.Write(b[:min(len(b), <-d.room)])
	if n < len(b) {
		return n, errors.New("no space left")
	}
	return n, nil
}

func TestLog_RecoversFromAFullDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := &smallDisk{room: make(chan int, 5)}
		for _, room := range []int{len(line), 10, 0, 1, len(line)} {
			disk.room <- room
		}
		l, log := open(Config{Stream: disk})
		for range 4 {
			l.Record(&proxied)
			time.Sleep(time.Second)
		}
		l.Close()
		equal(t, "the file", disk.String(), line+line[:10]+"\n"+line)
		equal(t, "usage", l.Usage(), Usage{Written: 2, Failed: 2})
		wantLogged(t, log, "no space left")
	})
}

// The time includes writing to a file.
func BenchmarkLog_Record(b *testing.B) {
	for _, format := range []Format{JSON, Combined} {
		b.Run(string(format), func(b *testing.B) {
			l := testutil.Must(Open(Config{Path: filepath.Join(b.TempDir(), "access.log"), Format: format, Log: slog.Default()}))
			defer l.Close()
			b.ReportAllocs()
			for b.Loop() {
				l.Record(&proxied)
			}
		})
	}
}
