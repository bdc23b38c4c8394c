package iplist

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"iter"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/policy"
)

// A reader is the state of one call of Read.
type reader struct {
	Options
	collector
	decoder *textfile.Reader // nil if the text is taken byte for byte
	text    *bufio.Reader
	sample  []string // the first lines
	maxLine int
	unended bool      // the current line has no LF
	now     time.Time // when lifetimes start
	own     bool      // the file is ipf's export
	geoSize int       // the prefixes in all geo blocks

	columns              map[string]*column // by name
	suspects             []*column          // named columns that are not known to hold actions, and seem to
	selectors            []selector
	wantedKeys, seenKeys uint64 // the bits of all selectors, and of those whose key a record has
	seenColumn           bool
}

func newReader(o Options) *reader {
	o.Format, o.Column = strings.ToLower(trim(o.Format)), trim(o.Column)
	r := &reader{Options: o, maxLine: MaxLineLen, now: time.Now().UTC().Truncate(time.Second), columns: map[string]*column{}}
	r.collector = collector{list: List{Stated: map[policy.Action]int{}, Complete: true}, action: o.Action, index: map[entryMeta]uint32{}}
	for _, text := range o.Select {
		r.addSelector(text)
	}
	return r
}

// read hands the text to the reader of its format.
func (r *reader) read() {
	detected := r.detect()
	switch r.list.Format = cmp.Or(r.Format, detected); r.list.Format {
	case "json", "jsonl", "ipf-json":
		r.readJSON()
	case "crowdsec":
		if detected == "json" {
			r.readJSON()
		} else {
			r.readTable(",")
		}
	case "csv", "ipf-csv":
		r.readTable(",;|")
	case "tsv":
		r.readTable("\t")
	case "tor":
		r.readTor()
	case "nginx", "nginx-geo":
		r.readNginx()
	case "apache":
		r.readApache()
	case "ipset":
		r.readIPSet()
	case "nft":
		r.readNft()
	case "hosts-deny":
		r.readHostsDeny()
	case "mikrotik":
		r.readMikroTik()
	case "fail2ban":
		r.readFail2ban()
	default: // also plain, p2p and emule, which may have a header
		r.readTable(delimiters + " ")
	}
	r.checkSuspects()
	if strings.HasPrefix(r.Format, "ipf-") && !r.own {
		r.fail("the file is not an export of ipf's")
	}
	r.noteEncoding(r.decoder)
}

func (c *collector) noteEncoding(decoder *textfile.Reader) {
	if decoder != nil && decoder.Garbled() {
		c.note("the text is not UTF-8 and was read as Windows-1252, which it probably is not: reasons may be garbled; save it as UTF-8")
	}
}

// marks are the starts of lines that identify a program's format.
var marks = []struct {
	format string
	start  *regexp.Regexp
}{
	{"apache", apacheStart}, {"nginx", nginxStart}, {"ipset", ipsetStart}, {"nft", nftStart}, {"tor", torStart},
	{"hosts-deny", hostsStart}, {"mikrotik", mikrotikStart}, {"fail2ban", fail2banStart},
}

// detect names the format from the lines up to the first entry. It returns "" for
// tables and plain lists, which readTable tells apart.
func (r *reader) detect() string {
	lines := slices.DeleteFunc(slices.Clone(r.sample), isBlankOrComment)
	start := trim(strings.Join(lines[:min(2, len(lines))], "\n"))
	switch {
	case strings.HasPrefix(start, "```"):
		r.fail("the list is in a Markdown fence: remove the lines with ```")
	case strings.HasPrefix(start, "<") && !apacheStart.MatchString(start) && r.Format != "apache":
		r.fail("the file is an HTML or XML page, not a list")
	case strings.Contains(strings.ToLower(start), " scope:value "):
		r.fail("the file is the table that cscli draws for people: run it with -o json")
	case jsonStart.MatchString(start) && !fail2banStart.MatchString(start):
		return "json"
	case len(lines) == 1 && isBanList(start):
		return "fail2ban"
	}
	for _, line := range lines {
		if _, _, ok := cutP2P(line); ok && !strings.ContainsAny(line, "={") {
			break
		}
		for _, m := range marks {
			if m.start.MatchString(trim(line)) {
				return m.format
			}
		}
		if hasAddress(line) && !nginxSettings[strings.Fields(line)[0]] {
			break
		}
	}
	if slices.ContainsFunc(lines, isGeoLine) {
		return "nginx-geo"
	}
	return ""
}

// rawLines yields each line without its LF, until the reading fails.
func (r *reader) rawLines(yield func(string) bool) {
	for r.err == nil {
		line, ok := r.nextLine()
		if r.line = trim(line); !ok || !yield(line) {
			return
		}
	}
}

func (r *reader) nextLine() (line string, ok bool) {
	data, err := r.text.ReadSlice('\n')
	for line = string(data); errors.Is(err, bufio.ErrBufferFull) && len(line) <= r.maxLine; line += string(data) {
		data, err = r.text.ReadSlice('\n')
	}
	r.n, r.unended = r.n+1, err != nil
	if line = strings.TrimSuffix(line, "\n"); len(line) > r.maxLine {
		r.fail("line %d is longer than the limit of %d KiB", r.n, r.maxLine>>10)
	} else if err != nil && !errors.Is(err, io.EOF) {
		r.fail("%w", err)
	}
	return line, r.err == nil && (err == nil || line != "")
}

// lines yields the trimmed lines that are neither blank nor comments.
func (r *reader) lines(yield func(string) bool) {
	for range r.rawLines {
		if r.line == "" || isComment(r.line) {
			r.readComment()
		} else if r.unended && r.promised > r.list.Entries+r.list.Broken+1 && !r.promisedHosts {
			r.addBroken(errors.New("the list is cut off here")) // a /24 may have become a /2
		} else if !yield(r.line) {
			return
		}
	}
}

// joinedLines is lines for formats in which a backslash, read as gap, continues a line.
func (r *reader) joinedLines(gap string) iter.Seq[string] {
	return func(yield func(string) bool) {
		var joined []byte
		for line := range r.lines {
			line, continued := strings.CutSuffix(line, `\`)
			if joined = append(joined, line+gap...); len(joined) > MaxLongLineLen {
				r.fail("line %d: backslashes join more than the limit of %d MiB", r.n, MaxLongLineLen>>20)
			} else if !continued {
				if r.line, joined = trim(string(joined)), joined[:0]; !yield(r.line) {
					return
				}
			}
		}
		if r.line = trim(string(joined)); r.line != "" {
			yield(r.line)
		}
	}
}

// isComment also takes the line with which a file tells Excel its delimiter.
func isComment(line string) bool {
	return line != "" && (line[0] == '#' || line[0] == ';' || strings.HasPrefix(line, "//") || len(line) <= 5 && strings.HasPrefix(line, "sep="))
}

func isBlankOrComment(line string) bool { return trim(line) == "" || isComment(trim(line)) }

// cutComment splits s where a comment starts with one of the marks.
func cutComment(s, marks string) (text, comment string) {
	if i := strings.IndexAny(s, marks); i >= 0 {
		return trim(s[:i]), trim(s[i+1:])
	}
	return s, ""
}

// fireholCount matches "Entries : 25 subnets, 619 unique IPs", and "Entries : 619 unique IPs".
var fireholCount = regexp.MustCompile(`^# Entries +: (\d+) (subnets, \d+ )?unique IPs$`)

// readComment takes the count of entries from a header that has one, and tells of a
// comment that may be meant as a heading.
func (r *reader) readComment() {
	if ws := words(r.line[:min(len(r.line), 40)]); r.list.Format == "plain" && r.contradicts(actionWord(cell(ws, 0))) {
		r.note("a comment starts with a word such as whitelist or blocked, but sets no action; a heading such as [allow] or [deny] does")
	}
	if m := fireholCount.FindStringSubmatch(r.line); m != nil && r.list.Entries == 0 {
		r.promised, r.promisedHosts = number(m[1]), m[2] == ""
	}
}

// number reads digits that a pattern has matched. Too many give the largest int.
func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}
