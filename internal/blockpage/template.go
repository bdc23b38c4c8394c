package blockpage

import (
	"cmp"
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync"
	"text/template/parse"
	"time"
)

// A Template is a page in a subset of html/template. It is safe for concurrent use.
//
// It is compiled when it is first used. Storing one thus never depends on what a version
// of Go accepts, which could make nodes disagree.
type Template struct {
	text string

	once     sync.Once
	compiled *template.Template
	err      error
}

// NewTemplate returns a template that may yet be invalid; see [Template.Check].
func NewTemplate(text string) *Template { return &Template{text: text} }

// Text returns what t was made from.
func (t *Template) Text() string { return t.text }

// Check compiles t and tries it on each kind of notice, with values of the greatest length.
func (t *Template) Check() error {
	n := Notice{Client: netip.MustParseAddr("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"), Reference: strings.Repeat("-0000", 9)[1:]}
	for _, n.Status = range []int{http.StatusForbidden, http.StatusTooManyRequests} {
		for _, n.Wait = range []time.Duration{0, 100 * time.Second} {
			for _, n.Contact = range []string{"", strings.Repeat("x", MaxContact), "https://" + strings.Repeat("x", MaxContact-len("https://"))} {
				if _, err := t.execute(n.fields()); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (t *Template) execute(f *fields) (string, error) {
	t.once.Do(func() { t.compiled, t.err = compile(t.text) })
	if t.err != nil {
		return "", t.err
	}
	var page boundedPage
	page.text.Grow(len(t.text))
	if err := t.compiled.Execute(&page, f); err != nil {
		return "", err
	}
	if strings.TrimSpace(page.text.String()) == "" {
		return "", errors.New("the page is blank")
	}
	return page.text.String(), nil
}

// A boundedPage ends a template's run once it has written too much.
type boundedPage struct{ text strings.Builder }

func (p *boundedPage) Write(b []byte) (int, error) {
	if p.text.Len()+len(b) > MaxPage {
		return 0, fmt.Errorf("the page comes to more than the limit of %d KiB", MaxPage>>10)
	}
	return p.text.Write(b)
}

func compile(text string) (*template.Template, error) {
	t, err := template.New("page").Parse(text)
	if err != nil {
		return nil, err
	}
	if len(t.Templates()) > 1 {
		return nil, errors.New("define and block are not allowed: " + allowed)
	}
	return t, checkNodes(t.Tree, t.Tree.Root)
}

// functions are those whose result is a truth value or one of their arguments.
var functions = []string{"and", "or", "not", "eq", "ne", "lt", "le", "gt", "ge"}

var allowed = "a page may use fields, if, else, with, and the functions " + strings.Join(functions, ", ")

// checkNodes refuses all that can repeat or build a string. A template cannot be stopped
// once it runs, so this is what bounds its time and memory: each node runs at most once.
func checkNodes[N parse.Node](tree *parse.Tree, nodes ...N) error {
	for _, n := range nodes {
		if err := checkNode(tree, n); err != nil {
			return err
		}
	}
	return nil
}

func checkNode(tree *parse.Tree, node parse.Node) error {
	problem := "is not allowed: " + allowed
	switch n := node.(type) {
	case *parse.TextNode, *parse.StringNode, *parse.NumberNode, *parse.BoolNode, *parse.DotNode:
		return nil
	case *parse.ListNode:
		if n == nil { // a missing else
			return nil
		}
		return checkNodes(tree, n.Nodes...)
	case *parse.IfNode:
		return cmp.Or(checkNode(tree, n.Pipe), checkNodes(tree, n.List, n.ElseList))
	case *parse.WithNode:
		return cmp.Or(checkNode(tree, n.Pipe), checkNodes(tree, n.List, n.ElseList))
	case *parse.ActionNode:
		return checkNode(tree, n.Pipe)
	case *parse.CommandNode:
		return checkNodes(tree, n.Args...)
	case *parse.PipeNode:
		if len(n.Decl) == 0 {
			return checkNodes(tree, n.Cmds...)
		}
	case *parse.IdentifierNode:
		if slices.Contains(functions, n.Ident) {
			return nil
		}
	case *parse.FieldNode:
		var names []string
		for f := range reflect.TypeFor[fields]().Fields() {
			names = append(names, "."+f.Name)
		}
		if slices.Contains(names, n.String()) {
			return nil
		}
		problem = "is no field: want one of " + strings.Join(names, ", ")
	}
	location, source := tree.ErrorContext(node)
	return fmt.Errorf("template: %s: %.40q %s", location, source, problem)
}
