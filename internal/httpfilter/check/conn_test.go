package check

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/policy"
)

const deniedClient, allowedClient = "203.0.113.5", "192.0.2.1"

// checkText returns a check of a client, with further header lines, up to its body.
func checkText(client string, more ...string) string {
	return "POST /check/caddy HTTP/1.1\r\nHost: ipf\r\n" + strings.Join(described("caddy", client, "a.example", "/", more...), "\r\n") + "\r\n\r\n"
}

// dialWarm returns a connection that has had its first check, which is read in another way.
func (r *testServer) dialWarm(t *testing.T) *ft.RawConn {
	t.Helper()
	w := r.dial(t)
	w.Send(checkText(allowedClient))
	w.ReadReply().Want(t, http.StatusOK, "")
	return w
}

// The server reads what it finds, so the pieces reach it in ever other groups.
func TestCheck_AnswersInOrderHoweverChecksArrive(t *testing.T) {
	w := start(t, ft.ShopConfig()).dialWarm(t)
	smuggled := checkText(allowedClient)
	stream := checkText(deniedClient) + checkText(allowedClient, "X-Long: "+strings.Repeat("x", 20<<10)) +
		checkText(deniedClient, "Content-Length: "+strconv.Itoa(len(smuggled))) + smuggled + checkText(deniedClient) + checkText(allowedClient)
	for _, size := range []int{7, 100, len(checkText(deniedClient)), 1000, 16 << 10, len(stream)} {
		for rest := stream; rest != ""; rest = rest[min(size, len(rest)):] {
			w.Send(rest[:min(size, len(rest))])
		}
		for _, status := range []int{403, 200, 403, 403, 200} {
			ft.Equal(t, "status", w.ReadReply().StatusCode, status)
		}
	}
}

// Each check arrives while the one before is being judged, or just after.
func TestCheck_NoArrivalIsMissed(t *testing.T) {
	w := start(t, ft.ShopConfig()).dialWarm(t)
	w.Send(checkText(deniedClient))
	for range 2000 {
		w.Send(checkText(deniedClient))
		w.ReadReply().Want(t, http.StatusForbidden, ft.ScannerBody)
	}
}

// The answers outgrow the socket's buffer, while each check arrives alone.
func TestCheck_AnswersWaitForASlowCaller(t *testing.T) {
	config, judging := ft.ShopConfig(), make(chan bool, 1)
	config.State = ft.StateOf(ft.Deny(policy.Global, "203.0.113.0/24", strings.Repeat("<", policy.MaxReasonLen)))
	state := config.State
	config.State = func() *policy.State {
		select {
		case judging <- true:
		default:
		}
		return state()
	}
	w, sent := start(t, config).dialWarm(t), 0
	for blocked := false; !blocked; sent++ {
		w.Send(checkText(deniedClient))
		select {
		case <-judging:
		case <-time.After(200 * time.Millisecond):
			blocked = true
		}
	}
	for range sent {
		w.ReadReply().Want(t, http.StatusForbidden, `{"detail":"Access denied: `+strings.Repeat(`\u003c`, policy.MaxReasonLen)+`"}`)
	}
}

func TestCheck_NothingCarriesOverToTheNext(t *testing.T) {
	w := start(t, ft.ShopConfig()).dialWarm(t)
	for _, c := range []struct {
		more   []string
		status int
	}{{[]string{"Authorization: " + ft.RightPassword}, 200}, {nil, 401}} {
		w.SendHead(append([]string{"GET /check/caddy HTTP/1.1", anyHost}, described("caddy", allowedClient, "shop.example", "/admin", c.more...)...)...)
		ft.Equal(t, "status", w.ReadReply().StatusCode, c.status)
	}
}

func TestCheck_AsksForABodyThatIsHeldBack(t *testing.T) {
	w := start(t, ft.ShopConfig()).dialWarm(t)
	w.Send(checkText(deniedClient, "Expect: 100-continue", "Content-Length: 2"))
	ft.Equal(t, "status", w.ReadResponse().StatusCode, http.StatusContinue)
	w.Send("hi")
	w.ReadReply().Want(t, http.StatusForbidden, ft.ScannerBody)
}

func TestCheck_EndsOfAConnection(t *testing.T) {
	r := start(t, ft.ShopConfig())
	http10 := func(more ...string) string { return strings.Replace(checkText(deniedClient, more...), "1.1", "1.0", 1) }
	for _, dial := range []func(*testing.T) *ft.RawConn{r.dialWarm, func(t *testing.T) *ft.RawConn { return r.dial(t) }} {
		for text, status := range map[string]int{
			checkText(deniedClient, "Connection: close"): 403,
			http10():          403,
			"no HTTP\r\n\r\n": 400,
			checkText(deniedClient, "X-Long: "+strings.Repeat("x", 2*httpfilter.MaxHeaderBytes)): 431,
			checkText(deniedClient, "Content-Length: 1", "Content-Length: 2"):                    400,
		} {
			w := dial(t)
			w.Send(text)
			if got := w.ReadReply(); got.StatusCode != status || !got.Close {
				t.Errorf("%.40q: got %d, closing %v; want %d and the end", text, got.StatusCode, got.Close, status)
			}
			w.AwaitClose()
		}
		w := dial(t)
		for range 2 {
			w.Send(http10("Connection: keep-alive"))
			ft.Equal(t, "Connection", w.ReadReply().Header.Get("Connection"), "keep-alive")
		}
	}

	w := r.dial(t)
	w.Send(checkText(deniedClient))
	ft.NoError(t, w.Conn.(*net.TCPConn).CloseWrite())
	w.ReadReply().Want(t, http.StatusForbidden, ft.ScannerBody)
	w.AwaitClose()
}

func TestCheck_Timeouts(t *testing.T) {
	r := start(t, ft.ShopConfig(), func(s *Server) { s.timeout = 300 * time.Millisecond })
	silent, stalled, idle, notReading := r.dial(t), r.dialWarm(t), r.dialWarm(t), r.dialWarm(t)
	stalled.Send("GET /check")
	silent.AwaitClose()
	ft.Equal(t, "status", stalled.ReadReply().StatusCode, http.StatusBadRequest)

	var err error
	for many := strings.Repeat(checkText(deniedClient), 100); err == nil; {
		_, err = io.WriteString(notReading.Conn, many)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("a caller that takes no answers was not dropped")
	}

	idle.Send(checkText(deniedClient)) // after longer than a check may take
	idle.ReadReply().Want(t, http.StatusForbidden, ft.ScannerBody)
	start(t, ft.ShopConfig(), func(s *Server) { s.idleTimeout = 50 * time.Millisecond }).dialWarm(t).AwaitClose()
}
