package iplist

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
)

// read tells the format from the start of text, and reads all of it.
func read(text *bufio.Reader, c *collector) error {
	head, err := peek(text, sampleSize)
	if err != nil {
		return err
	}
	sample := string(head)
	if i := strings.LastIndexByte(sample, '\n'); i > 0 && len(head) == sampleSize {
		sample = sample[:i]
	}
	start := strings.TrimLeftFunc(sample, isBlank)
	for strings.HasPrefix(start, "#") || strings.HasPrefix(start, "//") {
		_, start, _ = strings.Cut(start, "\n")
		start = strings.TrimLeftFunc(start, isBlank)
	}
	switch {
	case strings.HasPrefix(start, "```"):
		return errors.New("the list is in a Markdown fence: remove the lines with ```")
	case jsonStart.MatchString(start):
		return readJSON(text, c)
	case strings.HasPrefix(start, "<") && !apacheStart.MatchString(start):
		return errors.New("the file is an HTML or XML page, not a list")
	}

	lines := newLines(text)
	format, readLine := chooseConfig(sample, c)
	if readLine == nil {
		t, err := chooseTable(sample, c)
		if err != nil {
			return err
		}
		if t != nil && len(t.names) != 1 {
			return t.read(lines)
		}
		p := &plain{c: c}
		if t != nil { // a header above one column
			p.headerLine, p.section = t.headerLine, t.columns[0].action
		}
		format, readLine = "plain", p.line
	}
	c.list.Format = format
	for c.err == nil && lines.next() {
		if line := trim(lines.text); isComment(line) {
			c.comment(line)
		} else if line != "" && !lines.whole && c.promised > c.list.Entries+c.list.Broken+1 && !c.promisedHosts {
			c.addBroken(lines.n, line, errors.New("the list is cut off here")) // a /24 may have become a /2
		} else if line != "" {
			readLine(lines.n, line)
		}
	}
	if c.open > 0 {
		c.cutOff("a block is not closed")
	}
	return lines.err
}

// jsonStart does not match [2001:db8::1]:80 or [section].
var jsonStart = regexp.MustCompile(`^(\{|\[\s*([\[\]{"]|null|\d+\s*[,\]]|$))`)

// lines splits a text, and copies it in blocks rather than line by line.
type lines struct {
	r     io.Reader
	buf   []byte
	block string
	eof   bool

	text  string // without its LF
	whole bool   // it had one
	n     int
	err   error
}

func newLines(r io.Reader) *lines { return &lines{r: r, buf: make([]byte, MaxLineLen)} }

func (l *lines) next() bool {
	for l.err == nil {
		line, rest, whole := strings.Cut(l.block, "\n")
		switch {
		case len(line) > MaxLineLen:
			l.err = fmt.Errorf("line %d is longer than the limit of %d KiB", l.n+1, MaxLineLen>>10)
		case whole || l.eof && line != "":
			l.text, l.block, l.whole = line, rest, whole
			l.n++
			return true
		case l.eof:
			return false
		default:
			n, err := l.r.Read(l.buf)
			l.block += string(l.buf[:n])
			if l.eof = err == io.EOF; !l.eof {
				l.err = err
			}
		}
	}
	return false
}

// isComment also takes the line with which a file tells Excel its delimiter.
func isComment(line string) bool {
	return line != "" && (line[0] == '#' || line[0] == ';' || strings.HasPrefix(line, "//") || len(line) <= 5 && strings.HasPrefix(line, "sep="))
}

// cutComment splits s where a comment starts with one of the marks.
func cutComment(s, marks string) (text, comment string) {
	if i := strings.IndexAny(s, marks); i >= 0 {
		return trim(s[:i]), trim(s[i+1:])
	}
	return s, ""
}

// fireholCount matches "Entries : 25 subnets, 619 unique IPs", and "Entries : 619 unique IPs".
var fireholCount = regexp.MustCompile(`^# Entries +: (\d+) (subnets, \d+ )?unique IPs$`)

// comment takes the count of entries from a header that has one. A count of
// addresses is no count of lines, unless each line is one address.
func (c *collector) comment(line string) {
	if c.list.Entries > 0 {
		return
	}
	if m := fireholCount.FindStringSubmatch(line); m != nil {
		c.promised, _ = strconv.Atoi(m[1]) // one that overflows is as large as can be
		c.promisedHosts = m[2] == ""
	}
}
