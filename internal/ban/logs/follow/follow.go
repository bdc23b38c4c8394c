// Package follow reads log files as they grow, through rotation and restarts.
package follow

import (
	"errors"
	"io"
	"iter"
)

// MaxLine is the length of the longest line, without its line end.
const MaxLine = 64 << 10

// Line is one line of a log.
type Line struct {
	Text    string // without its line end (LF or CRLF)
	ID      uint64 // the same whenever this line is read again, and different for every other line
	Seen    bool   // it lies before the starting position, and is given only as context
	TooLong bool   // longer than MaxLine: Text is empty
}

// File follows one path.
type File struct{}

// Open follows path. stateDir holds a small file for each pair of path and key; with "" nothing is saved.
func Open(path, stateDir, key string) (*File, error) { return nil, errors.ErrUnsupported }

// Read returns up to max new lines, and never blocks.
func (f *File) Read(max int) ([]Line, error) { return nil, nil }

// Commit records that all lines read so far have been dealt with.
func (f *File) Commit() error { return nil }

// Behind returns the number of bytes not yet read.
func (f *File) Behind() int64 { return 0 }

// Notes returns what the operator should be told since the last call.
func (f *File) Notes() []string { return nil }

// Close saves the committed position and closes the files.
func (f *File) Close() error { return nil }

// Lines yields the lines of a stream.
func Lines(r io.Reader) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) { yield(Line{}, errors.ErrUnsupported) }
}
