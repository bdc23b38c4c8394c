package follow

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func TestLines(t *testing.T) {
	longest := strings.Repeat("x", MaxLine)
	ids := map[uint64]bool{}
	for input, want := range map[string][]string{
		"":                           nil,
		"a\r\n\na\na":                {"a", "", "a", "a"},
		bom + "a\n\x00\x00b\x00c\n":  {"a", "b\x00c"},
		bom + longest + "\r\n":       {longest},
		longest + "x\na\n":           {"(too long)", "a"},
		longest + longest + "forged": {"(too long)"},
	} {
		for _, r := range []io.Reader{strings.NewReader(input), iotest.DataErrReader(iotest.OneByteReader(strings.NewReader(input)))} {
			var lines []Line
			for line, err := range Lines(r) {
				if err != nil || ids[line.ID()] {
					t.Fatalf("%.40q: error %v, or a repeated ID", input, err)
				}
				lines, ids[line.ID()] = append(lines, line), true
			}
			if got := texts(lines); !slices.Equal(got, want) {
				t.Errorf("%.40q gave %.40q, want %.40q", input, got, want)
			}
		}
	}
}

func TestLinesGivesNoFragmentOfAFailedStream(t *testing.T) {
	var last error
	for line, err := range Lines(io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrClosedPipe))) {
		if last = err; err == nil {
			t.Errorf("got %v", line)
		}
	}
	if !errors.Is(last, io.ErrClosedPipe) {
		t.Errorf("the error is %v", last)
	}
}
