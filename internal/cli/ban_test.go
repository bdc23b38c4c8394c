package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestParseBanLine(t *testing.T) {
	defaults := banDefaults{ttl: "5m", reason: "usual"}
	for rest, want := range map[string]string{
		"":                        "5m|usual",
		"\t1h30m ":                "1h30m|usual",
		"\u00a0NEVER two  words":  "NEVER|two  words",
		"port scan":               "5m|port scan",
		"- 404 flood":             "5m|404 flood",
		"1d 2fa":                  "1d|2fa",
		"1h # not for the client": "1h|usual",
		"see #12":                 "5m|see #12",
		"10":                      `invalid duration "10"`,
		"1x scan":                 `invalid duration "1x"`,
		"1H":                      `invalid duration "1H"`,
		"-1":                      `invalid duration "-1"`,
		"0s":                      "more than zero",
		"forever":                 `write "never"`,
		"fe80::1":                 "it is an address",
		strings.Repeat("x", 1025): "the limit is 1024",
	} {
		req, err := defaults.parse(" 192.0.2.1 " + rest)
		if got := req.GetTtl() + "|" + req.GetReason(); (err == nil && got != want) || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("%.20q: got %q, %v; want %q", rest, got, err, want)
		}
	}
}

func readLines(t *testing.T, input io.Reader) (lines []string) {
	t.Helper()
	err := eachLine(input, func(number uint64, text string, lineErr error) bool {
		if lineErr != nil {
			text = lineErr.Error()
		}
		lines = append(lines, fmt.Sprintf("%d %.40s", number, text))
		return true
	})
	if err != nil {
		t.Fatal(err)
	}
	return lines
}

func TestEachLineReadsAnyEncodingWithoutWaiting(t *testing.T) {
	for _, enc := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r"} {
			data, err := enc.NewEncoder().String("::1 café" + end + end + "::2" + end)
			if err != nil {
				t.Fatal(err)
			}
			got := readLines(t, iotest.OneByteReader(strings.NewReader(data)))
			if want := []string{"1 ::1 café", "2 ", "3 ::2", "4 "}; !slices.Equal(got, want) {
				t.Errorf("%v, %q: got %q", enc, end, got)
			}
			open := io.MultiReader(strings.NewReader(data), readerFunc(func() { t.Errorf("%v, %q: read past the last line", enc, end) }))
			_ = eachLine(open, func(number uint64, _ string, _ error) bool { return number < 3 })
		}
	}
}

// A readerFunc calls itself when it is read, and is empty.
type readerFunc func()

func (f readerFunc) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}

func TestEachLineGoesOnAfterABadLine(t *testing.T) {
	got := readLines(t, strings.NewReader(strings.Repeat("x", 1<<20)+"\na\x00b\n::1"))
	if want := []string{"1 it is longer than 4096 bytes", "2 it holds NUL bytes: the input is not tex", "3 ::1"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestEachLineDropsALineThatWasCutShort(t *testing.T) {
	input := io.MultiReader(strings.NewReader("192.0.2.1"), iotest.ErrReader(io.ErrClosedPipe))
	err := eachLine(input, func(_ uint64, text string, _ error) bool {
		t.Errorf("got the line %q", text)
		return true
	})
	if err == nil {
		t.Error("no error")
	}
}
