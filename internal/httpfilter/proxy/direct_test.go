package proxy

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
)

const okResponse = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

// A scriptedUpstream answers one request on each connection with fixed bytes, and notes what it got.
type scriptedUpstream struct {
	mu       sync.Mutex
	response string
	got      bytes.Buffer
}

func (u *scriptedUpstream) serve(l net.Listener) {
	for {
		c, err := l.Accept()
		if err != nil {
			return
		}
		go func() {
			defer c.Close()
			var raw bytes.Buffer
			r, err := http.ReadRequest(bufio.NewReader(io.TeeReader(c, &raw)))
			if err == nil {
				_, err = io.Copy(io.Discard, r.Body)
			}
			if err == nil {
				u.mu.Lock()
				defer u.mu.Unlock()
				u.got.Write(raw.Bytes())
				_, _ = io.WriteString(c, u.response)
			}
		}()
	}
}

// exchange returns what the upstream and the client get for a request. Of a response that is
// cut off, the client may get more or less.
func (u *scriptedUpstream) exchange(t *testing.T, r *testProxy, request, response string) (upstream, client string) {
	r.upstreams.closeIdle()
	u.mu.Lock()
	u.response = response
	u.got.Reset()
	u.mu.Unlock()
	c := r.dial(t)
	defer c.Close()
	c.Send(request)
	method, _, _ := strings.Cut(request, " ")
	for final := false; !final; {
		res, err := http.ReadResponse(c.In, &http.Request{Method: method})
		var body []byte
		if err == nil {
			body, err = io.ReadAll(res.Body)
		}
		if err != nil {
			client = "cut off"
			break
		}
		res.Header.Del("Date")
		client, final = client+fmt.Sprintln(res.Status, res.Header, res.Trailer, string(body)), res.StatusCode/100 != 1 || res.StatusCode == http.StatusSwitchingProtocols
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.got.String(), client
}

func FuzzDirect_AgreesWithNetHTTP(f *testing.F) {
	for _, response := range []string{
		okResponse, "", "nonsense\r\n\r\n", "HTTP/1.0 200 OK\r\n\r\nto the end", "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nok",
		"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + okResponse, "HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\n\r\n",
		"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: A\r\nConnection: B\r\nB: 1\r\n\r\n2\r\nok\r\n0\r\nA: 1\r\n\r\n",
		"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: A\r\n\r\n2\r\nok\r\n0\r\n\r\n",
		"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
		"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nok", "HTTP/1.1 200 OK\r\nA: " + strings.Repeat("a", maxResponseHeaderBytes) + "\r\n\r\n",
	} {
		f.Add(false, "/", "", response)
		f.Add(true, "/a%2Fb/../c?d;e=%zz", "User-Agent: a\r\nUser-Agent: b\r\nConnection: A\r\nA: 1\r\nX_Real_IP: 1\r\n", response)
	}
	f.Add(false, "//a/%2F", "Upgrade: h2c\r\nConnection: Upgrade\r\nContent-Length: 0\r\nCookie: é\r\n b\r\n", okResponse)

	var u scriptedUpstream
	l := ft.Listen(f)
	go u.serve(l)
	config := httpfilter.Config{Upstream: urlOf(l)}
	direct, plain := start(f, config), start(f, config, func(p *Proxy) { p.neverDirect = true })
	f.Fuzz(func(t *testing.T, head bool, target, fields, response string) {
		request := map[bool]string{false: "GET ", true: "HEAD "}[head] + target + " HTTP/1.1\r\n" + anyHost + "\r\n" + fields + "\r\n"
		in := bufio.NewReaderSize(strings.NewReader(request), len(request))
		if r, err := http.ReadRequest(in); err != nil || r.Body != http.NoBody || in.Buffered() > 0 {
			return // the client would wait, or get two responses
		}
		gotUpstream, gotClient := u.exchange(t, direct, request, response)
		wantUpstream, wantClient := u.exchange(t, plain, request, response)
		ft.Equal(t, "what the upstream got", gotUpstream, wantUpstream)
		ft.Equal(t, "what the client got", gotClient, wantClient)
	})
}

func TestDirect_EndsAStreamWhateverItsTrailers(t *testing.T) {
	l := ft.Listen(t)
	_, client := startHTTP2(t, httpfilter.Config{Upstream: urlOf(l)})
	for _, trailer := range []string{"", "A: 1\r\n", "Content-Type: a/b\r\n"} {
		id := client.open()
		accept(t, l).Send("HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked\r\nTrailer: A\r\n\r\n2\r\nok\r\n0\r\n" + trailer + "\r\n")
		ft.Equal(t, "status", client.end(id), "200")
	}
}

func TestDirect_ReusesOnlyAConnectionInOrder(t *testing.T) {
	const stray = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nsecret"
	for name, tt := range map[string]struct{ response, later string }{
		"bytes after the response": {response: okResponse + stray},
		"bytes while it is idle":   {response: okResponse, later: stray},
		"the upstream's last":      {response: "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok"},
	} {
		t.Run(name, func(t *testing.T) {
			l := ft.Listen(t)
			client := start(t, httpfilter.Config{Upstream: urlOf(l)}).dial(t)
			client.SendHead(getRoot, anyHost)
			first := accept(t, l)
			first.Send(tt.response)
			client.ReadReply().Want(t, http.StatusOK, "ok")
			if tt.later != "" {
				first.Send(tt.later)
			}
			client.SendHead(getRoot, anyHost)
			accept(t, l).Send(okResponse)
			client.ReadReply().Want(t, http.StatusOK, "ok")
			first.AwaitClose()
		})
	}
}

func TestDirect_SendsAgainOnlyIfAKeptConnectionEndsUnanswered(t *testing.T) {
	l := ft.Listen(t)
	r := start(t, httpfilter.Config{Upstream: urlOf(l)})
	client := r.dial(t)
	next := func(server *ft.RawConn) {
		t.Helper()
		client.SendHead(getRoot, anyHost)
		_, err := http.ReadRequest(server.In)
		ft.NoError(t, err)
	}
	answer := func(server *ft.RawConn) *ft.RawConn {
		t.Helper()
		server.Send(okResponse)
		client.ReadReply().Want(t, http.StatusOK, "ok")
		return server
	}
	client.SendHead(getRoot, anyHost)
	server := answer(accept(t, l))
	r.upstreams.direct.closeIdle(time.Hour)
	next(server)
	answer(server)

	next(server)
	server.Close()
	server = answer(accept(t, l))

	next(server)
	server.Send("HTTP/1.1 2")
	server.Close()
	ft.Equal(t, "status", client.ReadReply().StatusCode, http.StatusBadGateway)

	client.SendHead(getRoot, anyHost)
	accept(t, l).Close()
	ft.Equal(t, "status", client.ReadReply().StatusCode, http.StatusBadGateway)
}
