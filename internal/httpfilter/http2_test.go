package httpfilter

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

	"github.com/ipf-cluster/ipf/internal/policy"
)

// A framedWire is an HTTP/2 connection on which a test chooses every frame.
type framedWire struct {
	*wire
	frames   *http2.Framer
	lastID   uint32
	draining bool // the proxy has sent GOAWAY
}

func startHTTP2(t *testing.T, config Config, tweaks ...func(*Proxy)) (*rig, *framedWire) {
	r, client := startTLS(t, config, tweaks...)
	return r, r.dialHTTP2(t, client)
}

func (r *rig) dialHTTP2(t *testing.T, client *tls.Config) *framedWire {
	client.NextProtos = []string{"h2"}
	w := &framedWire{wire: newWire(t, must(tls.Dial("tcp", r.addr, client)))}
	w.frames = http2.NewFramer(w, w.in)
	w.frames.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	w.send(http2.ClientPreface)
	check(t, w.frames.WriteSettings())
	check(t, w.frames.WriteWindowUpdate(0, 1<<30))
	return w
}

// open starts a stream. Fields are name, value, name, value, and replace the
// usual pseudo-headers. A POST's body is left open.
func (w *framedWire) open(fields ...string) (id uint32) {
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
		check(w.t, encoder.WriteField(hpack.HeaderField{Name: name, Value: value}))
	}
	for _, field := range regular {
		check(w.t, encoder.WriteField(field))
	}
	w.lastID = (w.lastID + 1) | 1
	check(w.t, w.frames.WriteHeaders(http2.HeadersFrameParam{
		StreamID: w.lastID, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: pseudo[":method"] != "POST",
	}))
	return w.lastID
}

// end reads until a stream ends, and returns its status or "reset".
func (w *framedWire) end(id uint32) (status string) {
	w.t.Helper()
	for {
		frame, err := w.frames.ReadFrame()
		check(w.t, err)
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
	upstream, seen := recorder(t)
	_, c := startHTTP2(t, Config{Upstream: upstream})
	for _, target := range []string{"/a%2Fb/../%7e?q=%zz;&", "//a/{b}", "/é|?"} {
		equal(t, "status", c.end(c.open(":path", target, ":scheme", "http", "host", "SHOP.example", "x-real-ip", "192.0.2.1")), "200")
		got := await(t, "the request", seen)
		equal(t, "target", got.RequestURI, target)
		equal(t, "host", got.Host, "shop.example")
		equal(t, "scheme", got.Header.Get(headerForwardedProto), "https")
		equal(t, "client", got.Header.Get(headerRealIP), "127.0.0.1")
	}
}

func TestHTTP2_Refusals(t *testing.T) {
	upstream, seen := recorder(t)
	_, c := startHTTP2(t, Config{Upstream: upstream, State: stateOf(
		app("vault", "vault.example", ""), deny(policy.Scope{App: "vault"}, loopback, ""),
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
		equal(t, fmt.Sprintf("status for %q", tt.fields), c.end(c.open(tt.fields...)), tt.status)
	}
	equal(t, "requests passed on", len(seen), 0)
	equal(t, "GOAWAY", c.draining, false)
}

func TestHTTP2_AStallEndsOnlyItsStream(t *testing.T) {
	t.Parallel()
	arrived, release := make(chan struct{}), make(chan struct{})
	_, c := startHTTP2(t, Config{Upstream: backend(t, func(w http.ResponseWriter, r *http.Request) {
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
	})}, impatient)
	patient := c.open(":path", "/patient")
	await(t, "the patient request", arrived)

	equal(t, "a stalled body", c.end(c.open(":method", "POST")), "408")
	equal(t, "a response that outgrows the window", c.end(c.open(":path", "/large")), "reset")
	check(t, c.frames.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 0}))
	equal(t, "a response that fits a buffer", c.end(c.open(":path", "/small")), "reset")
	equal(t, "a refusal", c.end(c.open(":path", "*")), "reset")

	close(release)
	equal(t, "the patient request", c.end(patient), "200")
	equal(t, "GOAWAY", c.draining, false)
}

func TestHTTP2_LimitsStreams(t *testing.T) {
	_, c := startHTTP2(t, Config{Upstream: urlOf(listen(t))})
	for range maxStreams {
		c.open()
	}
	equal(t, "one too many", c.end(c.open()), "reset")
}

func TestHTTP2_ShutdownDrains(t *testing.T) {
	l := listen(t)
	r, c := startHTTP2(t, Config{Upstream: urlOf(l)})
	id := c.open()
	up := accept(t, l)
	done := beginShutdown(deadline(t), t, r)
	for frame := http2.Frame(nil); frame == nil || frame.Header().Type != http2.FrameGoAway; {
		frame = must(c.frames.ReadFrame())
	}
	equal(t, "Shutdown has returned", len(done), 0)
	up.head("HTTP/1.1 204 No Content")
	equal(t, "status", c.end(id), "204")
	check(t, await(t, "Shutdown", done))
}

func TestHTTP2_StreamsBothWaysAtOnce(t *testing.T) {
	r, config := startTLS(t, Config{Upstream: backend(t, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		_, _ = io.Copy(w, r.Body)
	})})
	client := &http.Transport{TLSClientConfig: config, ForceAttemptHTTP2: true}
	defer client.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	sent := bytes.Repeat([]byte("0123456789"), connWindow/2)
	res, err := client.RoundTrip(must(http.NewRequestWithContext(ctx, http.MethodPost, "https://"+r.addr, bytes.NewReader(sent))))
	check(t, err)
	defer res.Body.Close()
	equal(t, "protocol", res.Proto, "HTTP/2.0")
	equal(t, "echoed", bytes.Equal(must(io.ReadAll(res.Body)), sent), true)
}

func TestHTTP2_NeedsTLS(t *testing.T) {
	c := start(t, Config{ClientIP: trusting("", "127.0.0.1/32")}).dial(t)
	c.send(http2.ClientPreface)
	equal(t, "status", c.reply().StatusCode, 400)
}
