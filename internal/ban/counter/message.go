package counter

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
)

// A message is a header and any number of reports:
//
//	header   version (1 byte), sender (8), sequence (8); big-endian
//	report   client (25 bytes), limit, window, admitted runs, refused runs;
//	         or client, 0, limit, window, marks
//	runs     how many, then for each from the newest: gap, span, requests
//	marks    how many, then for each: id (8), age, spent (0 or 1)
//
// Numbers of no stated size are uvarints, and times are in microseconds. A gap
// reaches from a run's end to the start of the next, or to the time of sending.
// A node that predates marks drops a message with any, but the settings that make
// them are refused while the cluster has such a node.
const (
	version    = 1
	headerSize = 1 + 8 + 8
	maxReport  = len(id{}) + (2+2*(1+3*maxRuns))*binary.MaxVarintLen64

	maxMicros   = uint64(2 * policy.MaxRateWindow / time.Microsecond)
	maxRequests = 1 << 40 // in one run; sums stay far from overflow
	maxMarks    = 64      // in one report, which then fits a message
)

type header struct{ sender, sequence uint64 }

// A report is one node's count of one client. Its times are relative to sending.
type report struct {
	client            id
	rate              policy.Rate
	admitted, refused history
	marks             []mark // in their place, for offences
}

func appendHeader(b []byte, h header) []byte {
	b = append(b, version)
	b = binary.BigEndian.AppendUint64(b, h.sender)
	return binary.BigEndian.AppendUint64(b, h.sequence)
}

func appendReport(b []byte, client *id, rate policy.Rate, admitted, refused []run, now time.Duration) []byte {
	b = appendRate(append(b, client[:]...), rate)
	return appendRuns(appendRuns(b, admitted, now), refused, now)
}

// appendMarks reports the newest marks.
func appendMarks(b []byte, client *id, rate policy.Rate, marks []mark, now time.Duration) []byte {
	marks = marks[max(len(marks)-maxMarks, 0):]
	b = appendRate(append(append(b, client[:]...), 0), rate)
	b = binary.AppendUvarint(b, uint64(len(marks)))
	for _, m := range marks {
		b = append(appendMicros(binary.BigEndian.AppendUint64(b, m.id), (now-m.at).Microseconds()), 0)
		if m.spent {
			b[len(b)-1] = 1
		}
	}
	return b
}

func appendRate(b []byte, rate policy.Rate) []byte {
	return appendMicros(binary.AppendUvarint(b, uint64(min(rate.Count, policy.MaxRateCount))), rate.Window.Microseconds())
}

func appendRuns(b []byte, runs []run, now time.Duration) []byte {
	b = binary.AppendUvarint(b, uint64(len(runs)))
	var age int64
	for _, r := range slices.Backward(runs) {
		last, first := (now - r.last).Microseconds(), (now - r.first).Microseconds()
		b = appendMicros(b, last-age)
		b = appendMicros(b, first-last)
		b = binary.AppendUvarint(b, uint64(min(r.n, maxRequests)))
		age = first
	}
	return b
}

func appendMicros(b []byte, micros int64) []byte {
	return binary.AppendUvarint(b, min(uint64(max(micros, 0)), maxMicros))
}

// parseMessage checks a whole message, and returns a decoder for its reports.
func parseMessage(msg []byte) (_ header, body decoder, ok bool) {
	if len(msg) < headerSize || len(msg) > MaxMessage || msg[0] != version {
		return header{}, decoder{}, false
	}
	body = decoder{rest: msg[headerSize:]}
	trial := body
	var r report
	for len(trial.rest) > 0 {
		trial.report(&r)
	}
	return header{sender: binary.BigEndian.Uint64(msg[1:]), sequence: binary.BigEndian.Uint64(msg[9:])}, body, !trial.bad
}

// A decoder reads reports. After an error, bad is set and rest is empty.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) report(r *report) {
	d.rest = d.rest[copy(r.client[:], d.rest):] // if that is short, the next read fails
	r.marks = r.marks[:0]
	if r.rate.Count = int(d.number(0, policy.MaxRateCount)); r.rate.Count == 0 {
		d.marks(r)
		return
	}
	r.rate.Window = d.duration(1)
	d.runs(&r.admitted)
	d.runs(&r.refused)
}

func (d *decoder) marks(r *report) {
	r.rate = policy.Rate{Count: int(d.number(1, policy.MaxOffences)), Window: d.duration(1)}
	for range d.number(1, maxMarks) {
		var id [8]byte
		d.rest = d.rest[copy(id[:], d.rest):]
		r.marks = append(r.marks, mark{id: binary.BigEndian.Uint64(id[:]), at: -d.duration(0), spent: d.number(0, 1) == 1})
	}
}

func (d *decoder) runs(h *history) {
	h.len = int(d.number(0, maxRuns))
	var at time.Duration
	for i := h.len - 1; i >= 0; i-- {
		last := at - d.duration(0)
		at = last - d.duration(0)
		h.buf[i] = run{first: at, last: last, n: int64(d.number(1, maxRequests))}
	}
}

func (d *decoder) duration(least uint64) time.Duration {
	return time.Duration(d.number(least, maxMicros)) * time.Microsecond
}

func (d *decoder) number(least, most uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 || v < least || v > most {
		*d = decoder{bad: true}
		return least
	}
	d.rest = d.rest[n:]
	return v
}
