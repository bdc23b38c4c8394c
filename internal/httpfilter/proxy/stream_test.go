package proxy

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// withShortTimeouts shortens the timeouts that apply once a request's headers are in.
func withShortTimeouts(p *Proxy) { p.timeouts.stall, p.timeouts.linger = shortTimeout, shortTimeout }

// sleepPastTimeouts lets short timeouts run out, to show that they do not apply.
func sleepPastTimeouts() { time.Sleep(3 * shortTimeout) }

func TestProxy_StreamsResponses(t *testing.T) {
	for name, tt := range map[string]struct{ header, first, second string }{
		"events":       {"Content-Type: text/event-stream", "one", "two"},
		"chunked":      {chunked, "3\r\none\r\n", "3\r\ntwo\r\n"},
		"known length": {"Content-Length: 100", "one", "two"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := ft.Listen(t)
			c := start(t, httpfilter.Config{Upstream: urlOf(l)}, func(p *Proxy) { p.timeouts.stall = 2 * shortTimeout }).dial(t)
			c.Send(postRoot + "\r\n" + anyHost + "\r\nContent-Length: 1\r\n\r\nx")
			up := accept(t, l)
			up.SendHead("HTTP/1.1 200 OK", tt.header)
			up.Send(tt.first)
			body := c.ReadResponse().Body
			expect(t, body, "one")
			sleepPastTimeouts()
			up.Send(tt.second)
			expect(t, body, "two")

			ft.NoError(t, c.Close())
			up.AwaitClose()
		})
	}
}

func TestProxy_StreamsBothWaysAtOnce(t *testing.T) {
	const size = 32 << 20
	c := start(t, httpfilter.Config{Upstream: backend(t, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		_, _ = io.Copy(w, r.Body)
	})}).dial(t)
	c.SendHead(postRoot, anyHost, fmt.Sprint("Content-Length: ", size))
	sent, received := sha256.New(), sha256.New()
	done := make(chan error, 1)
	go func() {
		_, err := io.CopyN(io.MultiWriter(sent, c), rand.NewChaCha8([32]byte{}), size)
		done <- err
	}()
	ft.Equal(t, "bytes received", testutil.Must(io.Copy(received, c.ReadResponse().Body)), size)
	ft.NoError(t, ft.Await(t, "the upload", done))
	ft.Equal(t, "digest", string(received.Sum(nil)), string(sent.Sum(nil)))
}

func TestProxy_ExpectContinue(t *testing.T) {
	upstream, _ := recordingBackend(t)
	c := start(t, httpfilter.Config{Upstream: upstream}).dial(t)
	c.SendHead(postRoot, anyHost, "Content-Length: 1", "Expect: 100-continue")
	ft.Equal(t, "status", c.ReadResponse().StatusCode, 100)
	c.Send("x")
	got := c.ReadReply()
	if got.StatusCode == http.StatusContinue { // net/http's and the upstream's may both arrive
		got = c.ReadReply()
	}
	got.Want(t, 200, "")
}

func TestProxy_TruncatedResponseStaysTruncated(t *testing.T) {
	l := ft.Listen(t)
	c := start(t, httpfilter.Config{Upstream: urlOf(l)}).dial(t)
	c.SendHead(getRoot, anyHost)
	up := accept(t, l)
	up.SendHead("HTTP/1.1 200 OK", chunked)
	up.Send("3\r\none\r\n")
	body := c.ReadResponse().Body
	ft.NoError(t, up.Close())
	_, err := io.ReadAll(body)
	ft.Equal(t, "error", err, io.ErrUnexpectedEOF)
}

// openWebSocket returns a proxy and a WebSocket through it to an echo.
func openWebSocket(t *testing.T, tweaks ...func(*Proxy)) (*testProxy, *websocket.Conn) {
	r := start(t, httpfilter.Config{Upstream: backend(t, func(w http.ResponseWriter, r *http.Request) {
		ws, err := websocket.Accept(w, r, nil)
		if err != nil {
			t.Error(err)
			return
		}
		c := websocket.NetConn(context.Background(), ws, websocket.MessageText)
		_, _ = io.Copy(c, c)
		_ = ws.CloseNow()
	})}, tweaks...)
	ws, _, err := websocket.Dial(deadline(t), "ws://"+r.addr, nil)
	ft.NoError(t, err)
	t.Cleanup(func() { _ = ws.CloseNow() })
	return r, ws
}

func deadline(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), ft.Timeout)
	t.Cleanup(cancel)
	return ctx
}

func ping(t *testing.T, ws *websocket.Conn) {
	t.Helper()
	ft.NoError(t, ws.Write(deadline(t), websocket.MessageText, []byte("hello")))
	_, got, err := ws.Read(deadline(t))
	ft.NoError(t, err)
	ft.Equal(t, "echo", string(got), "hello")
}

func TestProxy_WebSocket(t *testing.T) {
	t.Parallel()
	_, ws := openWebSocket(t, withShortTimeouts, func(p *Proxy) { p.server.IdleTimeout = shortTimeout })
	ping(t, ws)
	sleepPastTimeouts()
	ping(t, ws)
	ft.NoError(t, ws.Close(websocket.StatusNormalClosure, ""))
}

func TestProxy_HalfClosedWebSocketEnds(t *testing.T) {
	t.Parallel()
	l := ft.Listen(t)
	r := start(t, httpfilter.Config{Upstream: urlOf(l)}, withShortTimeouts)
	c := r.dial(t)
	c.SendHead(getRoot, anyHost, "Connection: Upgrade", "Upgrade: websocket")
	up := accept(t, l)
	up.SendHead("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: websocket")
	ft.Equal(t, "status", c.ReadResponse().StatusCode, 101)
	ft.NoError(t, up.Conn.(*net.TCPConn).CloseWrite())
	up.AwaitClose() // though the client never closes
}

const tooSlow = `{"detail":"The upstream did not answer in time"}`

// flood writes to c until that fails, and sends the error.
func flood(c net.Conn) <-chan error {
	failed := make(chan error, 1)
	go func() {
		_, err := io.Copy(c, rand.NewChaCha8([32]byte{}))
		failed <- err
	}()
	return failed
}

func TestProxy_SlowUpstream(t *testing.T) {
	t.Parallel()
	r := startWith(t, ft.Listen(t), httpfilter.Config{Upstream: urlOf(ft.Listen(t))}, Options{UpstreamTimeout: shortTimeout})
	r.ask(t, getRoot, anyHost).Want(t, 504, tooSlow)

	// This one never gets as far as waiting for headers.
	c := r.dial(t)
	c.SendHead(postRoot, anyHost, "Content-Length: 1000000000000")
	failed := flood(c)
	c.ReadReply().Want(t, 504, tooSlow)
	_ = ft.Await(t, "the upload to end", failed)
}

func TestProxy_SlowClients(t *testing.T) {
	t.Parallel()
	upstream, _ := recordingBackend(t)
	t.Run("headers", func(t *testing.T) {
		c := start(t, httpfilter.Config{}, func(p *Proxy) { p.server.ReadHeaderTimeout = shortTimeout }).dial(t)
		c.Send(getRoot + "\r\n")
		c.AwaitClose()
	})
	t.Run("idle", func(t *testing.T) {
		c := start(t, httpfilter.Config{}, func(p *Proxy) { p.server.IdleTimeout = shortTimeout }).dial(t)
		c.SendHead(getRoot, anyHost)
		ft.Equal(t, "status", c.ReadReply().StatusCode, 200)
		c.AwaitClose()
	})
	t.Run("body", func(t *testing.T) {
		c := start(t, httpfilter.Config{Upstream: upstream}, withShortTimeouts).dial(t)
		c.SendHead(postRoot, anyHost, "Content-Length: 10")
		c.Send("half")
		c.ReadReply().Want(t, 408, `{"detail":"The request body stopped arriving"}`)
		c.AwaitClose()
	})
	t.Run("body of a refused request", func(t *testing.T) {
		c := start(t, httpfilter.Config{State: ft.StateOf(ft.Deny(policy.Global, loopback, ""))}, withShortTimeouts).dial(t)
		c.SendHead(postRoot, anyHost, "Content-Length: 10")
		ft.Equal(t, "status", c.ReadReply().StatusCode, 403)
		c.AwaitClose()
	})
	t.Run("body of an answered request", func(t *testing.T) {
		l := ft.Listen(t)
		c := start(t, httpfilter.Config{Upstream: urlOf(l)}, func(p *Proxy) { p.timeouts.linger = shortTimeout }).dial(t)
		c.SendHead(postRoot, anyHost, "Content-Length: 10")
		up := accept(t, l)
		up.SendHead("HTTP/1.1 413 Too Large", "Content-Length: 0")
		got := c.ReadReply()
		got.Want(t, 413, "")
		ft.Equal(t, "last response", got.Close, true)
		c.AwaitClose()
	})
	t.Run("not reading", func(t *testing.T) {
		l := ft.Listen(t)
		c := start(t, httpfilter.Config{Upstream: urlOf(l)}, withShortTimeouts).dial(t)
		c.SendHead(getRoot, anyHost)
		up := accept(t, l)
		up.SendHead("HTTP/1.1 200 OK")
		ft.Equal(t, "upstream left waiting", isTimeout(ft.Await(t, "the download to end", flood(up))), false)
	})
}

func TestProxy_SteadyUploadOutlastsTimeouts(t *testing.T) {
	t.Parallel()
	upstream, _ := recordingBackend(t)
	const limit, pieces = time.Second, 30
	c := startWith(t, ft.Listen(t), httpfilter.Config{Upstream: upstream}, Options{UpstreamTimeout: limit}, func(p *Proxy) { p.timeouts.stall = limit }).dial(t)
	c.SendHead(postRoot, anyHost, fmt.Sprint("Content-Length: ", pieces))
	for range pieces {
		time.Sleep(limit / 20)
		c.Send("x")
	}
	c.ReadReply().Want(t, 200, "")
}

func TestProxy_MalformedRequests(t *testing.T) {
	upstream, _ := recordingBackend(t)
	r := start(t, httpfilter.Config{Upstream: upstream})
	ft.Equal(t, "status", r.ask(t, getRoot, anyHost, "Cookie: "+strings.Repeat("a", httpfilter.MaxHeaderBytes-100)).StatusCode, 200)
	ft.Equal(t, "status", r.ask(t, getRoot, anyHost, "Cookie: "+strings.Repeat("a", httpfilter.MaxHeaderBytes+5000)).StatusCode, 431)

	c := r.dial(t)
	c.SendHead(postRoot, anyHost, chunked)
	c.Send("zz\r\n")
	c.ReadReply().Want(t, 400, `{"detail":"Bad request: the body is malformed or incomplete"}`)
	ft.Equal(t, "log", r.log.String(), "")
}

// beginShutdown returns once the proxy has stopped accepting.
func beginShutdown(ctx context.Context, t *testing.T, r *testProxy) <-chan error {
	closed, done := make(chan struct{}, 2), make(chan error, 1)
	r.server.RegisterOnShutdown(func() { closed <- struct{}{} })
	go func() { done <- r.Shutdown(ctx) }()
	ft.Await(t, "the listener to close", closed)
	return done
}

func TestProxy_ShutdownDrains(t *testing.T) {
	l := ft.Listen(t)
	r := start(t, httpfilter.Config{Upstream: urlOf(l)})
	idle, busy := r.dial(t), r.dial(t)
	idle.SendHead("GET * HTTP/1.1", anyHost)
	idle.ReadReply()
	busy.SendHead(getRoot, anyHost)
	up := accept(t, l)

	done := beginShutdown(deadline(t), t, r)
	idle.AwaitClose()
	ft.Equal(t, "Shutdown has returned", len(done), 0)
	up.SendHead("HTTP/1.1 204 No Content")
	busy.ReadReply().Want(t, 204, "")
	ft.NoError(t, ft.Await(t, "Shutdown", done))
	up.AwaitClose()
}

func TestProxy_ShutdownEndsAWaitingRequest(t *testing.T) {
	l := ft.Listen(t)
	r := start(t, httpfilter.Config{Upstream: urlOf(l)})
	c := r.dial(t)
	c.SendHead(getRoot, anyHost)
	up := accept(t, l)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	ft.Equal(t, "Shutdown's error", r.Shutdown(ctx), context.Canceled)
	got, _ := io.ReadAll(c)
	ft.Equal(t, "response", string(got), "")
	up.AwaitClose()
}

func TestProxy_ShutdownEndsWebSocketsLast(t *testing.T) {
	r, ws := openWebSocket(t)
	ctx, cancel := context.WithCancel(t.Context())
	done := beginShutdown(ctx, t, r)
	ping(t, ws)
	ft.Equal(t, "Shutdown has returned", len(done), 0)

	cancel()
	ft.Equal(t, "Shutdown's error", ft.Await(t, "Shutdown", done), context.Canceled)
	if _, _, err := ws.Read(deadline(t)); err == nil || errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("the WebSocket is still open: %v", err)
	}
}
