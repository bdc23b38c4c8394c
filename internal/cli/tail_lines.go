package cli

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"iter"
	"net/http"
	"time"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/ban/logs"
	"github.com/ipf-cluster/ipf/internal/ban/logs/follow"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	maxReportedPath = 2048
	maxReportedHost = 300
	unmatchedLines  = 100
	timeForms       = "2030-01-31 09:30:00, Jan 31 09:30:00, 31/Jan/2030:09:30:00 +0000 or Unix time"
	// A log's clock or time zone is wrong if so many new lines in a row are so far off.
	offLines, offBy = 3, 10 * time.Minute
)

// A logReader turns the lines of one log into events, and notices what is wrong with it.
type logReader struct {
	path   string
	parser *logs.Parser
	named  bool // its format was given

	understood, unknown, ambiguous int
	found, timeless                int
	idle                           time.Time // when it last had no line to read
	offInRow                       int
}

// parse returns a line's event, or nil.
func (l *logReader) parse(line follow.Line, now time.Time) *ipfv1.LogEvent {
	e, result := l.parser.Parse(line.Text, now)
	switch {
	case line.Seen:
		return nil
	case line.TooLong, result == logs.Unknown, l.refusesBare():
		l.unknown++
		return nil
	case result == logs.Ambiguous:
		l.ambiguous++
		return nil
	case result == logs.Ignored:
		l.understood += min(len(line.Text), 1)
		return nil
	}
	l.understood, l.found = l.understood+1, l.found+1
	id := line.SharedID()
	if e.Time.IsZero() {
		l.timeless, id = l.timeless+1, line.ID()
	}
	if l.offInRow++; now.Sub(l.idle) > time.Minute || e.Time.IsZero() || now.Sub(e.Time).Abs() < offBy {
		l.offInRow = 0
	}
	out := &ipfv1.LogEvent{
		Id: id, Time: wire.Timestamp(e.Time), Failures: uint32(e.Failures), Host: []byte(e.Host[:min(len(e.Host), maxReportedHost)]),
		Path: []byte(e.Path[:min(len(e.Path), maxReportedPath)]), Status: uint32(e.Status),
		Login: e.Credentials || e.Method == http.MethodPost, Induced: ban.Induced(e.FetchSite, e.FetchDest),
	}
	for _, addr := range e.Clients {
		out.Clients = append(out.Clients, addr.String())
	}
	return out
}

func (l *logReader) name() string {
	if l.path == "-" {
		return "standard input"
	}
	return l.path
}

// refusesBare reports whether the log may be one in which clients can forge whole lines.
func (l *logReader) refusesBare() bool { return l.parser.Bare() && !l.named }

func (l *logReader) bareRisk() string {
	return l.name() + " has sshd's messages with no syslog header. In what sshd writes with -E or -e, a client can forge lines and have others banned"
}

// check fails if the log has lines, and none was understood.
func (l *logReader) check() error {
	switch {
	case l.refusesBare():
		return errs.Invalid.Errorf("%s. If it comes from syslog or the journal all the same, give --format sshd", l.bareRisk())
	case l.hasPattern() && l.found == 0 && l.unknown > 0:
		return errs.Invalid.Errorf("in the lines of %s that match the pattern, the group ip holds no address, or the group time no time such as %s", l.name(), timeForms)
	case l.understood+l.ambiguous > 0 || l.unknown == 0:
		return nil
	case l.parser.Format() == "":
		return errs.Invalid.Errorf("%s is in no format that ipfctl knows; describe its failed logins with --pattern", l.name())
	}
	return errs.Invalid.Errorf("no line of %s is in the format %s", l.name(), l.parser.Format())
}

// warnings says what is wrong with a log that is being followed, always in the same words.
func (l *logReader) warnings() (texts []string) {
	if err := l.check(); err != nil {
		texts = append(texts, err.Error())
	} else if l.understood > 0 && l.unknown > l.understood {
		texts = append(texts, fmt.Sprintf("most lines of %s are not in the format %s, and are passed over", l.name(), l.parser.Format()))
	}
	if l.parser.Bare() && l.named {
		texts = append(texts, l.bareRisk())
	}
	if l.ambiguous > 0 {
		texts = append(texts, "lines of "+l.name()+" that could name more than one client are passed over"+l.ambiguityHint())
	}
	if l.hasPattern() && l.found+l.unknown+l.ambiguous == 0 && l.understood >= unmatchedLines {
		texts = append(texts, "no line of "+l.name()+" has matched the pattern yet; try it with --dry-run")
	}
	if l.timeless > 0 {
		texts = append(texts, "lines of "+l.name()+" have no time that ipfctl can read, so they count when they are read, and a backlog looks like a burst"+l.timeHint())
	}
	if l.offInRow >= offLines {
		texts = append(texts, "the times in "+l.name()+" are far from this host's clock, so its lines may earn no bans. "+
			"If it is in another time zone, set TZ; to judge an old log, use --dry-run.")
	}
	return texts
}

func (l *logReader) hasPattern() bool { return l.parser.Format() == "pattern" }

func (l *logReader) timeHint() string {
	if l.hasPattern() {
		return "; a group (?P<time>...) can hold one such as " + timeForms
	}
	return ""
}

func (l *logReader) ambiguityHint() string {
	if l.hasPattern() {
		return "; put fixed text just before the group ip, and tie the pattern to the end of the line with $"
	}
	return ""
}

// logLines is [follow.Lines] for input that may be compressed, or not in UTF-8.
func logLines(input io.Reader) iter.Seq2[follow.Line, error] {
	r := bufio.NewReader(input)
	if head, _ := r.Peek(2); string(head) == "\x1f\x8b" {
		unpacked, err := gzip.NewReader(r)
		if err != nil {
			return func(yield func(follow.Line, error) bool) { yield(follow.Line{}, err) }
		}
		r = bufio.NewReader(unpacked)
	}
	return follow.Lines(toUTF8(r))
}
