// Package textfile decodes text files however people's editors and shells
// saved them.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const bom = "\uFEFF"

var newlines = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns data as UTF-8 with no byte-order mark and with lines that end
// in LF. It reads UTF-8, UTF-16 (with a mark, or without if it is mostly Latin
// text) and marked UTF-32, and takes any other bytes for Windows-1252.
//
// Errors never quote data.
func Decode(data []byte) (string, error) {
	if enc, width := wideEncoding(data); enc != nil {
		if len(data)%width != 0 {
			return "", errCutUnit(width)
		}
		var err error
		if data, err = enc.NewDecoder().Bytes(data); err != nil {
			return "", fmt.Errorf("decode UTF-%d: %w", 8*width, err)
		}
	}
	if bytes.IndexByte(data, 0) >= 0 {
		return "", errNUL
	}
	return normalize(data, false), nil
}

var errNUL = errors.New("not text in one encoding: it holds NUL bytes; save it as UTF-8")

func errCutUnit(width int) error {
	return fmt.Errorf("the text is UTF-%d but ends within a character: it was cut short, or added to in another encoding", 8*width)
}

// normalize returns data as UTF-8 with lines that end in LF and start with no byte-order mark.
func normalize(data []byte, midLine bool) string {
	text := toUTF8(data)
	if strings.Contains(text, "\r") {
		text = newlines.Replace(text)
	}
	if !midLine {
		text = strings.TrimLeft(text, bom)
	}
	if !strings.Contains(text, bom) {
		return text
	}
	// Files that were joined keep a mark at the start of each part.
	return strings.ReplaceAll(text, "\n"+bom, "\n")
}

// wideEncoding returns data's encoding and the bytes in its code unit, or nil
// if it is neither UTF-16 nor UTF-32.
func wideEncoding(data []byte) (_ encoding.Encoding, width int) {
	hasBOM := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case hasBOM("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case hasBOM("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case hasBOM("\xff\xfe"), !hasBOM("\xfe\xff") && mostlyLatin(data, 1):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), 2
	case hasBOM("\xfe\xff"), mostlyLatin(data, 0):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), 2
	}
	return nil, 0
}

// mostlyLatin reports whether most pairs of bytes have a zero at the index
// high, and only there, as Latin text has in UTF-16.
func mostlyLatin(data []byte, high int) bool {
	latin := 0
	for i := 0; i+1 < len(data); i += 2 {
		if data[i+high] == 0 && data[i+1-high] != 0 {
			latin++
		}
	}
	return latin > len(data)/4
}

// toUTF8 keeps what is valid UTF-8 and reads each other byte as Windows-1252,
// so that one line added by an old editor does not garble the rest.
func toUTF8(data []byte) string {
	if utf8.Valid(data) {
		return string(data)
	}
	var b strings.Builder
	b.Grow(len(data))
	for len(data) > 0 {
		r, size := utf8.DecodeRune(data)
		if r == utf8.RuneError && size == 1 {
			r = charmap.Windows1252.DecodeByte(data[0])
		}
		b.WriteRune(r)
		data = data[size:]
	}
	return b.String()
}
