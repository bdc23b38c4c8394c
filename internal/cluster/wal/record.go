package wal

import (
	"encoding/binary"

	"github.com/hashicorp/raft"
)

// A record is a kind byte, the length of its body, and the body.
const (
	kindEntry = 1 + iota // index, term, type byte, data
	kindValue            // length of the key, key, value
	kindKeep             // first and last index; 0 and 0 for none
	kindNext             // nothing: the log goes on in the next segment

	recordHeaderSize = 1 + 4
	entryHeaderSize  = 8 + 8 + 1
)

func appendRecordHeader(b []byte, kind byte, size int) []byte {
	return binary.BigEndian.AppendUint32(append(b, kind), uint32(size))
}

// cutRecord returns the kind and body of the first record in b.
func cutRecord(b []byte) (kind byte, body []byte, ok bool) {
	if len(b) < recordHeaderSize {
		return 0, nil, false
	}
	body, _, ok = cutSized(b[1:])
	return b[0], body, ok
}

// cutSized splits b after as many bytes as its first four say.
func cutSized(b []byte) (sized, rest []byte, ok bool) {
	if len(b) < 4 || uint64(binary.BigEndian.Uint32(b)) > uint64(len(b)-4) {
		return nil, nil, false
	}
	end := 4 + int(binary.BigEndian.Uint32(b))
	return b[4:end], b[end:], true
}

func appendEntry(b []byte, e *raft.Log) []byte {
	b = appendRecordHeader(b, kindEntry, entryHeaderSize+len(e.Data))
	b = binary.BigEndian.AppendUint64(b, e.Index)
	b = binary.BigEndian.AppendUint64(b, e.Term)
	return append(append(b, byte(e.Type)), e.Data...)
}

// parseEntry takes a body of at least entryHeaderSize.
func parseEntry(body []byte) raft.Log {
	return raft.Log{
		Index: binary.BigEndian.Uint64(body), Term: binary.BigEndian.Uint64(body[8:]),
		Type: raft.LogType(body[16]), Data: body[entryHeaderSize:],
	}
}

func appendValue(b []byte, key string, value []byte) []byte {
	b = appendRecordHeader(b, kindValue, 4+len(key)+len(value))
	b = binary.BigEndian.AppendUint32(b, uint32(len(key)))
	return append(append(b, key...), value...)
}

func appendKeep(b []byte, first, last uint64) []byte {
	b = appendRecordHeader(b, kindKeep, 8+8)
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, first), last)
}
