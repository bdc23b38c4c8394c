// Package wal keeps Raft's log, term and vote on disk, with one sync a write and
// a checksum over everything.
//
// # Layout
//
// A log is a folder of numbered segments. A segment is filled with zeros when it
// is made, so that a write changes none of the file system's own records. It has
// a header and then frames. A frame is one write, and holds records: an entry, a
// value, or the range of entries to keep. Nothing is changed in place, and [Open]
// replays the records in order.
//
// A segment's first frame repeats the values and the range, so that older
// segments can be deleted. Its last says that the log goes on in the next.
//
// # Crashes and damage
//
// Raft may forget a write that never returned, and no other. A frame is written
// only once the one before it is on the disk, so a crash can spoil only the last.
// A bad frame with a good one anywhere after it is therefore damage, and Open
// refuses the log. [Log.Close] writes an empty frame, so that this holds of the
// last real one too.
//
// The disk must not spoil the rest of a sector when it writes a part of it, and a
// sync must be honest.
package wal
