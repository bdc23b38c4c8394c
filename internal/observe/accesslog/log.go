// Package accesslog writes a line for each request, with its verdict.
//
// A request only adds its line to a bounded queue, which one goroutine writes out. If the
// disk or the reader is too slow, lines are dropped and counted, and no request waits.
package accesslog

import (
	"bytes"
	"io"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/lograte"
)

const (
	// queueBytes is the most that waits, besides what is being written: some 12,000 lines.
	queueBytes = 4 << 20
	// gatherPause follows each write, so that a busy node makes few and large ones.
	gatherPause  = 10 * time.Millisecond
	closeTimeout = 5 * time.Second
	warnEvery    = 10 * time.Second
)

// Config says where a [Log] writes, and how.
type Config struct {
	Path   string    // of a file, which is appended to
	Stream io.Writer // if set, takes the file's place
	Format Format
	Reopen <-chan os.Signal // each signal makes the log open Path again
	Log    *slog.Logger
}

// A Log is safe for concurrent use.
type Log struct {
	config Config

	mu     sync.Mutex // never held across I/O
	queue  []byte     // whole lines
	usage  Usage
	queued chan struct{} // wakes run

	closing, closed chan struct{}

	// These belong to run.
	out   io.Writer
	file  *os.File // nil for a stream
	spare []byte
	torn  bool // the output ends within a line
}

// Usage counts lines since the log was opened.
type Usage struct {
	Written uint64
	Flooded uint64 // dropped because the queue was full
	Failed  uint64 // dropped because they could not be written
}

// Open starts a log. Call [Log.Close].
func Open(config Config) (*Log, error) {
	l := &Log{
		config: config, out: config.Stream, queue: make([]byte, 0, queueBytes), spare: make([]byte, 0, queueBytes),
		queued: make(chan struct{}, 1), closing: make(chan struct{}), closed: make(chan struct{}),
	}
	if err := l.openFile(); err != nil {
		return nil, err
	}
	go l.run()
	go l.warnOfFloods()
	return l, nil
}

// openFile replaces the file, if there is one. After an error the old one stays in use.
func (l *Log) openFile() error {
	if l.config.Stream != nil {
		return nil
	}
	// Without O_NONBLOCK, opening a named pipe would wait for a reader.
	file, err := os.OpenFile(l.config.Path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
	if err != nil {
		return err
	}
	l.closeFile()
	if info, err := file.Stat(); err == nil && info.Size() == 0 {
		l.torn = false
	}
	l.out, l.file = file, file
	return nil
}

func (l *Log) closeFile() {
	if l.file == nil {
		return
	}
	if err := l.file.Close(); err != nil {
		l.config.Log.Warn("cannot close the access log, so its last lines may be missing", "cause", err)
	}
}

var lineBuffers = sync.Pool{New: func() any { return new([]byte) }}

// Record queues a line. It does not allocate, wait for the output, or keep any of e's strings.
func (l *Log) Record(e *Entry) {
	line := lineBuffers.Get().(*[]byte)
	defer lineBuffers.Put(line)
	*line = l.config.Format.appendLine((*line)[:0], e)

	l.mu.Lock()
	first := len(l.queue) == 0
	if len(l.queue)+len(*line) <= queueBytes {
		l.queue = append(l.queue, *line...)
	} else {
		l.usage.Flooded++
	}
	l.mu.Unlock()
	if first {
		select {
		case l.queued <- struct{}{}:
		default:
		}
	}
}

// Usage returns the log's counters.
func (l *Log) Usage() Usage {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.usage
}

// Close writes the lines that are left. It gives up on an output that does not take them.
func (l *Log) Close() {
	close(l.closing)
	select {
	case <-l.closed:
	case <-time.After(closeTimeout):
		l.config.Log.Warn("the access log's last lines are lost, since its output does not take them", "waited", closeTimeout)
	}
	if u := l.Usage(); u.Flooded+u.Failed > 0 {
		l.config.Log.Warn("the access log is incomplete", "written", u.Written, "dropped", u.Flooded+u.Failed)
	}
}

func (l *Log) run() {
	defer close(l.closed)
	defer l.closeFile()
	failures := lograte.Limit(l.config.Log, warnEvery)
	for {
		select {
		case <-l.queued:
			l.flush(failures)
			time.Sleep(gatherPause)
		case <-l.config.Reopen:
			l.flush(failures)
			if err := l.openFile(); err != nil {
				l.config.Log.Warn("cannot reopen the access log, so lines still go to the old file", "cause", err)
			} else if l.file != nil {
				l.config.Log.Info("reopened the access log", "file", l.config.Path)
			}
		case <-l.closing:
			l.flush(failures)
			return
		}
	}
}

var lineBreak = []byte{'\n'}

func (l *Log) flush(failures *slog.Logger) {
	l.mu.Lock()
	lines := l.queue
	l.queue, l.spare = l.spare[:0], lines
	l.mu.Unlock()
	if len(lines) == 0 {
		return
	}

	n, err := l.write(lines)
	written, failed := bytes.Count(lines[:n], lineBreak), bytes.Count(lines[n:], lineBreak)
	if err != nil {
		failures.Warn("cannot write the access log, so lines are dropped", "cause", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.usage.Written += uint64(written)
	l.usage.Failed += uint64(failed)
}

// write first ends a line that a full disk cut short, which would spoil the next too.
func (l *Log) write(lines []byte) (int, error) {
	if l.torn {
		if _, err := l.out.Write(lineBreak); err != nil {
			return 0, err
		}
	}
	n, err := l.out.Write(lines)
	l.torn = n > 0 && lines[n-1] != '\n'
	return n, err
}

// warnOfFloods has a goroutine of its own, since run is stuck when it matters most.
func (l *Log) warnOfFloods() {
	for reported := uint64(0); ; {
		select {
		case <-time.After(warnEvery):
		case <-l.closing:
			return
		}
		if flooded := l.Usage().Flooded; flooded > reported {
			l.config.Log.Warn("the access log's output is too slow, so lines are dropped", "dropped", flooded-reported)
			reported = flooded
		}
	}
}
