package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"unicode/utf16"

	"golang.org/x/term"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
)

// print writes a response, and then its notes and whether it is stale.
func (p *program) print(resp proto.Message, printText func()) error {
	err := p.printBody(resp, printText)
	if r, ok := resp.(interface{ GetNotes() []string }); ok {
		p.printNotes(r.GetNotes(), false)
	}
	if r, ok := resp.(interface{ GetStale() bool }); ok {
		p.printNotes(nil, r.GetStale())
	}
	return err
}

// printBody writes m as JSON with -o json, and otherwise calls printText.
func (p *program) printBody(m proto.Message, printText func()) error {
	if !p.json {
		printText()
		return p.flush()
	}
	text, err := formatJSON(m, "")
	if err != nil {
		return err
	}
	fmt.Fprintln(p.stdout, text)
	return p.flush()
}

// printNotes writes a response's notes, and a warning if it is stale, to stderr.
func (p *program) printNotes(notes []string, stale bool) {
	for _, note := range notes {
		p.printStderr("note: " + note)
	}
	if stale {
		p.printStderr("warning: the node cannot reach a leader, so this is what it enforces and may be out of date")
	}
}

// printJSONLine writes JSON as one line, at once.
func (p *program) printJSONLine(text string) error {
	var line bytes.Buffer
	if err := json.Compact(&line, []byte(text)); err != nil {
		return err
	}
	fmt.Fprintln(p.stdout, &line)
	return p.flush()
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

func (p *program) flush() error {
	if err := p.stdout.Flush(); err != nil {
		return fmt.Errorf("cannot write the output: %w", err)
	}
	return nil
}

// printLine writes a line, escaped, to stdout.
func (p *program) printLine(format string, args ...any) {
	fmt.Fprintln(p.stdout, escape(fmt.Sprintf(format, args...)))
}

// printStderr writes a line, escaped, to stderr.
func (p *program) printStderr(line string) { fmt.Fprintln(p.stderr, escape(line)) }

// A table aligns rows, which it holds until it is flushed.
type table struct{ w *tabwriter.Writer }

// table starts a table, with a header row if there are columns.
func (p *program) table(columns ...string) table {
	t := table{tabwriter.NewWriter(p.stdout, 0, 0, 2, ' ', 0)}
	if len(columns) > 0 {
		t.row(columns...)
	}
	return t
}

// row adds cells, escaped, with a dash for an empty one.
func (t table) row(cells ...string) {
	shown := make([]string, len(cells))
	for i, cell := range cells {
		shown[i] = cmp.Or(escape(cell), "-")
	}
	fmt.Fprintln(t.w, strings.Join(shown, "\t"))
}

func (t table) flush() { _ = t.w.Flush() } // p.flush reports a write error

// formatJSON returns m with every field present and a fixed layout, which
// protojson alone does not promise. Lines after the first start with prefix.
func formatJSON(m proto.Message, prefix string) (string, error) {
	data, err := protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}.Marshal(m)
	if err != nil {
		return "", err
	}
	var indented bytes.Buffer
	if err := json.Indent(&indented, data, prefix, "  "); err != nil {
		return "", err
	}
	// JSON lets DEL, C1 controls and bidi marks stand raw, but terminals act on
	// them. They occur only within strings, so they can be escaped in place.
	var b strings.Builder
	b.Grow(indented.Len())
	for _, r := range indented.String() {
		if r == '\n' || isText(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String(), nil
}
