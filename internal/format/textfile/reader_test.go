package textfile

import (
	"io"
	"strings"
	"testing"
)

func TestReaderAgreesWithDecodeAcrossChunks(t *testing.T) {
	for _, tail := range []string{"a\r\nb\rc\r\r\n", "é€😀\n", "\n" + bom + "a" + bom, "caf\xe9\n\x80\x80\x80\x80\x80"} {
		for pad := chunkSize - 12; pad <= chunkSize; pad++ {
			data := strings.Repeat("x", pad) + tail
			want, err := Decode([]byte(data))
			if err != nil {
				t.Fatal(err)
			}
			if got, err := io.ReadAll(NewReader(strings.NewReader(data))); err != nil || string(got) != want {
				t.Errorf("%q after %d bytes: got %q, %v", tail, pad, strings.TrimLeft(string(got), "x"), err)
			}
		}
	}
}
