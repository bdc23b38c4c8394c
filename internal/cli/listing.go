package cli

import (
	"fmt"

	"google.golang.org/protobuf/proto"
)

const (
	// pageSize is the largest page that a node serves.
	pageSize = 1000
	// alignedRows is how many rows of a table are held so that they line up.
	alignedRows = 5000
)

// A list prints items as they arrive, so that its length costs no memory. In
// JSON it is one object, which is left unclosed if the listing fails.
type list[T proto.Message] struct {
	p       *program
	field   string // holds the items in JSON
	columns []string
	row     func(T) []string
	ifEmpty string
	total   *uint32 // for JSON, if the API counts the items

	n     int
	table table
}

func (l *list[T]) add(item T) error {
	l.n++
	if l.p.json {
		return l.addJSON(item)
	}
	if l.n == 1 {
		l.table = l.p.table(l.columns...)
	}
	l.table.row(l.row(item)...)
	if l.n%alignedRows != 0 {
		return nil
	}
	l.table.flush()
	return l.p.flush()
}

func (l *list[T]) addJSON(item T) error {
	text, err := formatJSON(item, "    ")
	if err != nil {
		return err
	}
	lead := ","
	if l.n == 1 {
		lead = fmt.Sprintf("{\n  %q: [", l.field)
	}
	if _, err := fmt.Fprintf(l.p.stdout, "%s\n    %s", lead, text); err != nil {
		return l.p.flush()
	}
	return nil
}

// end finishes the list, given the results of the function that filled it.
func (l *list[T]) end(stale bool, err error) error {
	switch {
	case err != nil:
		return err
	case l.p.json:
		l.endJSON(stale)
	case l.n == 0:
		l.p.printLine("%s", l.ifEmpty)
	default:
		l.table.flush()
	}
	defer l.p.printNotes(nil, stale)
	return l.p.flush()
}

func (l *list[T]) endJSON(stale bool) {
	w := l.p.stdout
	if l.n == 0 {
		fmt.Fprintf(w, "{\n  %q: [],\n", l.field)
	} else {
		fmt.Fprint(w, "\n  ],\n")
	}
	if l.total != nil {
		fmt.Fprintf(w, "  \"total\": %d,\n", *l.total)
	}
	fmt.Fprintf(w, "  \"stale\": %t\n}\n", stale)
}

// A page is a response that may have another after it.
type page interface {
	GetNextPageToken() string
	GetStale() bool
}

// eachItem visits the items on every page, and reports whether any page was stale.
func eachItem[P page, T any](fetch func(token string) (P, error), items func(P) []T, visit func(T) error) (stale bool, _ error) {
	for token := ""; ; {
		resp, err := fetch(token)
		if err != nil {
			return stale, err
		}
		stale = stale || resp.GetStale()
		for _, item := range items(resp) {
			if err := visit(item); err != nil {
				return stale, err
			}
		}
		if token = resp.GetNextPageToken(); token == "" {
			return stale, nil
		}
	}
}
