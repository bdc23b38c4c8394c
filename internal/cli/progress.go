package cli

import (
	"fmt"
	"io"
	"sync"
	"time"
)

// progress keeps one line of a terminal up to date, and writes nothing to a
// file or pipe. Any goroutine may call it.
type progress struct {
	mu    sync.Mutex
	w     io.Writer
	next  time.Time // of the next update
	width int       // of the line that is shown
}

func newProgress(w io.Writer) *progress {
	if !isTerminal(w) {
		w = io.Discard
	}
	return &progress{w: w}
}

// show replaces the line, at most ten times a second.
func (p *progress) show(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Now().After(p.next) {
		p.write(fmt.Sprintf(format, args...))
	}
}

func (p *progress) showNow(line string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.write(line)
}

func (p *progress) clear() { p.showNow("") }

func (p *progress) write(line string) {
	fmt.Fprintf(p.w, "\r%-*s\r", p.width, line)
	p.next, p.width = time.Now().Add(100*time.Millisecond), len(line)
}
