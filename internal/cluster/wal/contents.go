package wal

import (
	"bytes"
	"encoding/binary"
)

// contents is what the records so far amount to.
type contents struct {
	values      map[string][]byte
	first, last uint64 // 0 and 0 if there is no entry
	// locations ends with the last entry's. It starts with the first's, except while
	// Open replays records about entries whose segments have since been deleted.
	locations []location
}

// A location is where the body of an entry's record is.
type location struct {
	segment      *segment
	offset, size int
}

// apply takes in the records of a frame, which start at offset in s. It reports
// whether the log goes on in the next segment, and whether they all made sense.
func (c *contents) apply(records []byte, s *segment, offset int) (next, ok bool) {
	for len(records) > 0 {
		kind, body, ok := cutRecord(records)
		switch {
		case !ok:
			return false, false
		case kind == kindEntry && len(body) >= entryHeaderSize:
			c.add(parseEntry(body).Index, location{s, offset + recordHeaderSize, len(body)})
		case kind == kindValue:
			key, value, ok := cutSized(body)
			if !ok {
				return false, false
			}
			c.values[string(key)] = bytes.Clone(value)
		case kind == kindKeep && len(body) == 8+8:
			c.keep(binary.BigEndian.Uint64(body), binary.BigEndian.Uint64(body[8:]))
		case kind == kindNext:
			next = true
		default:
			return false, false
		}
		records, offset = records[recordHeaderSize+len(body):], offset+recordHeaderSize+len(body)
	}
	return next, true
}

// add makes index the last entry. It keeps only the entries that lead up to it.
func (c *contents) add(index uint64, p location) {
	if c.first != 0 && c.first < index && index <= c.last+1 {
		c.keep(c.first, index-1)
	} else {
		c.first, c.locations = index, nil
	}
	c.last, c.locations = index, append(c.locations, p)
}

// keep drops the entries that are not from first to last.
func (c *contents) keep(first, last uint64) {
	held := uint64(len(c.locations))
	if last < c.last {
		held -= min(held, c.last-last)
	}
	c.first, c.last = first, last
	c.locations = c.locations[held-min(held, c.count()) : held]
}

func (c *contents) count() uint64 {
	if c.first == 0 {
		return 0
	}
	return c.last - c.first + 1
}

// summary returns the frame that a segment starts with.
func (c *contents) summary() []byte {
	frame := appendKeep(newFrame(0), c.first, c.last)
	for key, value := range c.values {
		frame = appendValue(frame, key, value)
	}
	return frame
}
