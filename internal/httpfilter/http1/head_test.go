package http1

import (
	"bufio"
	"bytes"
	"net/http"
	"slices"
	"strings"
	"testing"
)

const simple = "GET /a%20b?c=%zz HTTP/1.1\r\nhost: a.example:80\r\nX-A:\t1 \r\nx-a: é\r\nConnection: TE, Close\r\nEmpty:\r\n\r\n"

// others are requests that a Head must leave alone.
var others = []string{
	"POST / HTTP/1.1\r\nHost: a\r\n\r\n",
	"GET / HTTP/1.0\r\nHost: a\r\n\r\n",
	"GET http://b/ HTTP/1.1\r\nHost: a\r\n\r\n",
	"GET /%zz HTTP/1.1\r\nHost: a\r\n\r\n",
	"GET /a b HTTP/1.1\r\nHost: a\r\n\r\n",
	"GET / HTTP/1.1\r\n\r\n",
	"GET / HTTP/1.1\r\nHost: a\r\nHost: a\r\n\r\n",
	"GET / HTTP/1.1\r\nHost:\r\nHost: a\r\n\r\n",
	"GET / HTTP/1.1\nHost: a\n\n",
	"GET / HTTP/1.1\r\nHost: a\r\nA: 1\r\n 2\r\n\r\n",
	"GET / HTTP/1.1\r\nHost: a\r\nA : 1\r\n\r\n",
	"GET / HTTP/1.1\r\nHost: a\r\nA: 1\rB: 2\r\n\r\n",
	"GET / HTTP/1.1\r\nHost: a\r\ncontent-length: 4\r\n\r\n",
	"GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n",
	"GET / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\n\r\n",
	"GET / HTTP/1.1\r\nHost: a\r\n" + strings.Repeat("A: 1\r\n", maxFields+1) + "\r\n",
}

func TestHead_TakesOnlyOneWholeSimpleRequest(t *testing.T) {
	var h Head
	for cut := range 2*len(simple) + 1 {
		if part := (simple + simple)[:cut]; h.Parse([]byte(part)) != (part == simple) {
			t.Errorf("wrong about %q", part)
		}
	}
	for _, text := range others {
		if h.Parse([]byte(text)) {
			t.Errorf("took %q", text)
		}
	}
}

func FuzzHead_AgreesWithNetHTTP(f *testing.F) {
	for _, text := range append(others, simple, "HEAD //a/../b# HTTP/1.1\r\nHost: [::1]\r\nPragma: no-cache\r\n\r\n") {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var h Head
		if !h.Parse(text) {
			return
		}
		source := bytes.NewReader(text)
		in := bufio.NewReader(source)
		r, err := http.ReadRequest(in)
		if err != nil || r.Body != http.NoBody || in.Buffered()+source.Len() > 0 {
			t.Fatalf("net/http reads more or less than one request: %v", err)
		}
		if h.Method != r.Method || h.Target != r.RequestURI || h.Host != r.Host || h.Close != r.Close {
			t.Fatalf("got %+v, and net/http %+v", h, r)
		}
		count := 0
		for name, want := range r.Header {
			got := h.Values(name)
			count += len(got)
			if !slices.Equal(got, want) && name != "Cache-Control" { // which net/http makes up from Pragma
				t.Fatalf("%s is %q, and in net/http %q", name, got, want)
			}
		}
		if count != len(h.fields) {
			t.Fatalf("got the fields %q, and net/http %q", h.fields, r.Header)
		}
	})
}
