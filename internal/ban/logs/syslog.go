package logs

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

// The lengths from which a message may have lost its end.
const (
	sshdLimit    = 500 // sshd sends no more to syslog
	busyBoxLimit = 200 // its syslogd keeps 256 bytes, with the header
)

var syslogLevels = []string{"emerg", "alert", "crit", "err", "warn", "notice", "info", "debug"}

// An entry is a message of syslog or the journal.
type entry struct {
	time                    time.Time
	host, program, pid, msg string
	limit                   int // the length from which msg may have lost its end
}

// isJournalFiller reports whether line continues a message, or is one of journalctl's own.
func isJournalFiller(line string) bool {
	return line[0] == ' ' || line[0] == '\t' || strings.HasPrefix(line, "-- ")
}

// parseEntry reads a line of syslog or of journalctl.
func parseEntry(line string, now time.Time) (e entry, ok bool) {
	switch line[0] {
	case '{':
		return parseJournalJSON(splitJSON(line), now)
	case '<':
		line = strings.TrimPrefix(line[1+countDigits(line[1:]):], ">")
		if rest, ok := strings.CutPrefix(line, "1 "); ok {
			return parseRFC5424(rest, now)
		}
	}
	e.limit = sshdLimit
	e.time, line = cutTime(line, now)
	line, ok = strings.CutPrefix(line, " ")
	if !ok || e.time.IsZero() {
		return e, false
	}
	// Before the tag there may be the host, and BusyBox's facility and level.
	word, line, _ := strings.Cut(line, " ")
	if !strings.HasSuffix(word, ":") {
		e.host = word
		word, line, _ = strings.Cut(line, " ")
	}
	if _, level, _ := strings.Cut(word, "."); slices.Contains(syslogLevels, level) {
		e.limit = busyBoxLimit
		word, line, _ = strings.Cut(line, " ")
	}
	tag, ok := strings.CutSuffix(word, ":")
	e.program, e.pid, _ = strings.Cut(strings.TrimSuffix(tag, "]"), "[")
	e.msg = line
	return e, ok
}

func parseRFC5424(line string, now time.Time) (entry, bool) {
	f := strings.SplitN(line, " ", 6) // time, host, program, pid, message id, the rest
	if len(f) < 6 {
		return entry{}, false
	}
	msg, ok := strings.CutPrefix(f[5], "- ")
	if !ok {
		_, msg, ok = strings.Cut(f[5], "] ") // structured data
	}
	msg = strings.TrimLeft(msg, " \ufeff")
	return entry{time: parseTime(f[0], now), host: f[1], program: f[2], pid: strings.Trim(f[3], "-"), msg: msg, limit: sshdLimit}, ok
}

func parseJournalJSON(f jsonItems, now time.Time) (entry, bool) {
	e := entry{
		time:    parseTime(f.text("__REALTIME_TIMESTAMP"), now),
		host:    f.text("_HOSTNAME"),
		program: cmp.Or(f.text("SYSLOG_IDENTIFIER"), f.text("_COMM")),
		pid:     cmp.Or(f.text("SYSLOG_PID"), f.text("_PID")),
		msg:     strings.TrimRight(f.text("MESSAGE"), "\r\n"),
		limit:   sshdLimit,
	}
	if uid := f.text("_UID"); uid != "" && uid != "0" {
		e.program = "" // any local user can log under sshd's name
	}
	return e, f.raw("MESSAGE") != ""
}
