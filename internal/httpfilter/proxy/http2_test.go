package proxy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"slices"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	"github.com/ipf-cluster/ipf/internal/httpfilter/clientip"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// A http2Conn is an HTTP/2 connection on which a test chooses every frame.
type http2Conn struct {
	*ft.RawConn
	frames   *http2.Framer
	lastID   uint32
	draining bool // the proxy has sent GOAWAY
}

func startHTTP2(t *testing.T, config httpfilter.Config, tweaks ...func(*Proxy)) (*testProxy, *http2Conn) {
	r, client := startTLS(t, config, tweaks...)
	return r, r.dialHTTP2(t, client)
}

func (r *testProxy) dialHTTP2(t *testing.T, client *tls.Config) *http2Conn {
	client.NextProtos = []string{"h2"}
	w := &http2Conn{RawConn: ft.NewRawConn(t, testutil.Must(tls.Dial("tcp", r.addr, client)))}
	w.frames = http2.NewFramer(w, w.In)
	w.frames.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	w.Send(http2.ClientPreface)
	ft.NoError(t, w.frames.WriteSettings())
	ft.NoError(t, w.frames.WriteWindowUpdate(0, 1<<30))
	return w
}

// open starts a stream. Fields are name, value, name, value, and replace the
// usual pseudo-headers. A POST's body is left open.
func (w *http2Conn) open(fields ...string) (id uint32) {
	pseudo := map[string]string{":method": "GET", ":scheme": "https", ":authority": "shop.example", ":path": "/"}
	var regular []hpack.HeaderField
	for pair := range slices.Chunk(fields, 2) {
		if pair[0][0] == ':' {
			pseudo[pair[0]] = pair[1]
		} else {
			regular = append(regular, hpack.HeaderField{Name: pair[0], Value: pair[1]})
		}
	}
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for name, value := range pseudo {
		ft.NoError(w.T, encoder.WriteField(hpack.HeaderField{Name: name, Value: value}))
	}
	for _, field := range regular {
		ft.NoError(w.T, encoder.WriteField(field))
	}
	w.lastID = (w.lastID + 1) | 1
	ft.NoError(w.T, w.frames.WriteHeaders(http2.HeadersFrameParam{
		StreamID: w.lastID, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: pseudo[":method"] != "POST",
	}))
	return w.lastID
}

// end reads until a stream ends, and returns its status or "reset".
func (w *http2Conn) end(id uint32) (status string) {
	w.T.Helper()
	for {
		frame, err := w.frames.ReadFrame()
		ft.NoError(w.T, err)
		head := frame.Header()
		w.draining = w.draining || head.Type == http2.FrameGoAway
		if head.StreamID != id {
			continue
		}
		if fields, ok := frame.(*http2.MetaHeadersFrame); ok {
			status = cmp.Or(fields.PseudoValue("status"), status)
		}
		switch {
		case head.Type == http2.FrameRSTStream:
			return "reset"
		case head.Flags.Has(http2.FlagDataEndStream): // the same bit in HEADERS
			return status
		}
	}
}

func TestHTTP2_PassesWhatWasJudged(t *testing.T) {
	upstream, seen := recordingBackend(t)
	_, c := startHTTP2(t, httpfilter.Config{Upstream: upstream})
	for _, target := range []string{"/a%2Fb/../%7e?q=%zz;&", "//a/{b}", "/é|?"} {
		ft.Equal(t, "status", c.end(c.open(":path", target, ":scheme", "http", "host", "SHOP.example", "x-real-ip", "192.0.2.1")), "200")
		got := ft.Await(t, "the request", seen)
		ft.Equal(t, "target", got.RequestURI, target)
		ft.Equal(t, "host", got.Host, "shop.example")
		ft.Equal(t, "scheme", got.Header.Get(headerForwardedProto), "https")
		ft.Equal(t, "client", got.Header.Get(clientip.HeaderRealIP), "127.0.0.1")
	}
}

func TestHTTP2_Refusals(t *testing.T) {
	upstream, seen := recordingBackend(t)
	_, c := startHTTP2(t, httpfilter.Config{Upstream: upstream, State: ft.StateOf(
		ft.App("vault", "vault.example", ""), ft.Deny(policy.Scope{App: "vault"}, loopback, ""),
	)})
	for _, tt := range []struct {
		status string
		fields []string
	}{
		{"403", []string{":authority", "vault.example"}},
		{"403", []string{":authority", "vault.example", ":method", "POST"}},
		{"403", []string{":authority", "", "host", "vault.example"}},
		{"400", []string{"host", "vault.example"}},
		{"400", []string{"host", "shop.example", "host", "vault.example"}},
		{"400", []string{":authority", "shop.example vault.example"}},
		{"400", []string{":path", "https://vault.example/"}},
		{"400", []string{":path", "/a /b"}},
		{"400", []string{":path", "*"}},
		{"400", []string{":method", "GET /b"}},
		{"400", []string{"content-length", "5"}},
		{"400", []string{":method", "POST", "content-length", "five"}},
		{"400", []string{"upgrade", "websocket"}},
	} {
		ft.Equal(t, fmt.Sprintf("status for %q", tt.fields), c.end(c.open(tt.fields...)), tt.status)
	}
	ft.Equal(t, "requests passed on", len(seen), 0)
	ft.Equal(t, "GOAWAY", c.draining, false)
}

func TestHTTP2_AStallEndsOnlyItsStream(t *testing.T) {
	t.Parallel()
	arrived, release := make(chan struct{}), make(chan struct{})
	_, c := startHTTP2(t, httpfilter.Config{Upstream: backend(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		switch r.URL.Path {
		case "/patient":
			close(arrived)
			select {
			case <-release:
			case <-r.Context().Done():
			}
		case "/large":
			_, _ = w.Write(make([]byte, 1<<20))
		case "/small":
			_, _ = w.Write([]byte("x"))
		}
	})}, withShortTimeouts)
	patient := c.open(":path", "/patient")
	ft.Await(t, "the patient request", arrived)

	ft.Equal(t, "a stalled body", c.end(c.open(":method", "POST")), "408")
	ft.Equal(t, "a response that outgrows the window", c.end(c.open(":path", "/large")), "reset")
	ft.NoError(t, c.frames.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 0}))
	ft.Equal(t, "a response that fits a buffer", c.end(c.open(":path", "/small")), "reset")
	ft.Equal(t, "a refusal", c.end(c.open(":path", "*")), "reset")

	close(release)
	ft.Equal(t, "the patient request", c.end(patient), "200")
	ft.Equal(t, "GOAWAY", c.draining, false)
}

func TestHTTP2_LimitsStreams(t *testing.T) {
	_, c := startHTTP2(t, httpfilter.Config{Upstream: urlOf(ft.Listen(t))})
	for range maxStreams {
		c.open()
	}
	ft.Equal(t, "one too many", c.end(c.open()), "reset")
}

func TestHTTP2_ShutdownDrains(t *testing.T) {
	l := ft.Listen(t)
	r, c := startHTTP2(t, httpfilter.Config{Upstream: urlOf(l)})
	id := c.open()
	up := accept(t, l)
	done := beginShutdown(deadline(t), t, r)
	for frame := http2.Frame(nil); frame == nil || frame.Header().Type != http2.FrameGoAway; {
		frame = testutil.Must(c.frames.ReadFrame())
	}
	ft.Equal(t, "Shutdown has returned", len(done), 0)
	up.SendHead("HTTP/1.1 204 No Content")
	ft.Equal(t, "status", c.end(id), "204")
	ft.NoError(t, ft.Await(t, "Shutdown", done))
}

func TestHTTP2_StreamsBothWaysAtOnce(t *testing.T) {
	r, config := startTLS(t, httpfilter.Config{Upstream: backend(t, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		_, _ = io.Copy(w, r.Body)
	})})
	client := &http.Transport{TLSClientConfig: config, ForceAttemptHTTP2: true}
	defer client.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(t.Context(), ft.Timeout)
	defer cancel()
	sent := bytes.Repeat([]byte("0123456789"), connWindow/2)
	res, err := client.RoundTrip(testutil.Must(http.NewRequestWithContext(ctx, http.MethodPost, "https://"+r.addr, bytes.NewReader(sent))))
	ft.NoError(t, err)
	defer res.Body.Close()
	ft.Equal(t, "protocol", res.Proto, "HTTP/2.0")
	ft.Equal(t, "echoed", bytes.Equal(testutil.Must(io.ReadAll(res.Body)), sent), true)
}

func TestHTTP2_NeedsTLS(t *testing.T) {
	c := start(t, httpfilter.Config{ClientIP: ft.Trusting("", "127.0.0.1/32")}).dial(t)
	c.Send(http2.ClientPreface)
	ft.Equal(t, "status", c.ReadReply().StatusCode, 400)
}
