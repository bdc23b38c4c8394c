package filtertest

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// Listen listens on a loopback port until the test ends.
func Listen(t testing.TB) net.Listener {
	l := testutil.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// A RawConn is a connection on which a test chooses every byte.
type RawConn struct {
	net.Conn
	T  testing.TB
	In *bufio.Reader
}

// NewRawConn wraps c, and closes it when the test ends.
func NewRawConn(t testing.TB, c net.Conn) *RawConn {
	t.Cleanup(func() { _ = c.Close() })
	NoError(t, c.SetDeadline(time.Now().Add(Timeout)))
	return &RawConn{Conn: c, T: t, In: bufio.NewReader(c)}
}

// Send writes text.
func (w *RawConn) Send(text string) {
	w.T.Helper()
	_, err := io.WriteString(w, text)
	NoError(w.T, err)
}

// SendHead sends the start line and headers of a message.
func (w *RawConn) SendHead(lines ...string) {
	w.T.Helper()
	w.Send(strings.Join(lines, "\r\n") + "\r\n\r\n")
}

// ReadResponse reads a response up to its body.
func (w *RawConn) ReadResponse() *http.Response {
	w.T.Helper()
	res, err := http.ReadResponse(w.In, nil)
	NoError(w.T, err)
	return res
}

// Reply is a response that has been read in full.
type Reply struct {
	*http.Response
	Text string // the whole body
}

// ReadReply reads a whole response.
func (w *RawConn) ReadReply() Reply {
	w.T.Helper()
	res := w.ReadResponse()
	body, err := io.ReadAll(res.Body)
	NoError(w.T, err)
	return Reply{res, string(body)}
}

// AwaitClose reads until the other end closes.
func (w *RawConn) AwaitClose() {
	w.T.Helper()
	if _, err := io.Copy(io.Discard, w.In); os.IsTimeout(err) {
		w.T.Fatal("the connection is still open")
	}
}

// Want fails the test unless the status and body are these.
func (r Reply) Want(t *testing.T, status int, body string) {
	t.Helper()
	if r.StatusCode != status || r.Text != body {
		t.Errorf("got %d %q, want %d %q", r.StatusCode, r.Text, status, body)
	}
}
