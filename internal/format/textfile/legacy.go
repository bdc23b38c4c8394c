package textfile

import (
	"bytes"
	"unicode/utf8"
)

// legacyLines counts the lines that are not UTF-8, and those of them that make no sense
// in Windows-1252.
type legacyLines struct{ all, foreign int }

func (l *legacyLines) count(text []byte) {
	if utf8.Valid(text) {
		return
	}
	for line := range bytes.Lines(text) {
		if !utf8.Valid(line) {
			l.all++
			if isForeign(line) {
				l.foreign++
			}
		}
	}
}

// garbled lets a few odd lines pass, since many lines of a code page that is close
// to Windows-1252 look right in it.
func (l *legacyLines) garbled() bool { return l.foreign > 0 && 5*l.foreign >= l.all }

// isForeign reports whether a line has what Western European text has not: a byte that
// Windows-1252 lacks or hardly uses, a sign inside a word, or a word with no ASCII letter.
func isForeign(line []byte) bool {
	isASCIILetter := func(i int) bool { return 0 <= i && i < len(line) && 'a' <= line[i]|0x20 && line[i]|0x20 <= 'z' }
	run := 0 // of letters and signs beyond ASCII
	for i, b := range line {
		if run++; b < 0x80 || isPunctuation(b) {
			run = 0
			continue
		}
		isSign := 0xa1 <= b && b <= 0xbf
		if bytes.IndexByte([]byte("\x81\x83\x8d\x8f\x90\x9d"), b) >= 0 || isSign && isASCIILetter(i-1) && isASCIILetter(i+1) ||
			run >= 4 || run == 3 && !isASCIILetter(i-3) && !isASCIILetter(i+1) {
			return true
		}
	}
	return false
}

// isPunctuation reports whether b is a space, quote, dash, dot or the euro in Windows-1252.
func isPunctuation(b byte) bool {
	return bytes.IndexByte([]byte("\x80\x84\x85\x91\x92\x93\x94\x95\x96\x97\xa0\xab\xad\xb4\xb7\xbb"), b) >= 0
}
