package proxy

import (
	"cmp"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// shortTimeout is a timeout that a test lets run out.
const shortTimeout = 200 * time.Millisecond

// A testProxy is a proxy on a loopback port.
type testProxy struct {
	*Proxy
	addr string
	log  ft.LogBuffer
}

// start runs a proxy until the test ends. Each tweak may change it beforehand.
func start(t testing.TB, config httpfilter.Config, tweaks ...func(*Proxy)) *testProxy {
	return startOn(t, ft.Listen(t), config, tweaks...)
}

func startOn(t testing.TB, l net.Listener, config httpfilter.Config, tweaks ...func(*Proxy)) *testProxy {
	return startWith(t, l, config, Options{}, tweaks...)
}

func startWith(t testing.TB, l net.Listener, config httpfilter.Config, options Options, tweaks ...func(*Proxy)) *testProxy {
	r := &testProxy{addr: l.Addr().String()}
	config.Log = cmp.Or(config.Log, r.log.Logger())
	if config.State == nil {
		config.State = ft.StateOf()
	}
	options.UpstreamTimeout = cmp.Or(options.UpstreamTimeout, time.Minute)
	r.Proxy = New(httpfilter.New(config), options)
	for _, tweak := range tweaks {
		tweak(r.Proxy)
	}
	served := make(chan error, 1)
	go func() { served <- r.Serve(l) }()
	t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		_ = r.Shutdown(ended)
		ft.Equal(t, "Serve's error", <-served, nil)
		if log := r.log.String(); strings.Contains(log, "panic") {
			t.Errorf("the proxy panicked:\n%s", log)
		}
	})
	return r
}

func backend(t testing.TB, handler http.HandlerFunc) string {
	s := httptest.NewUnstartedServer(handler)
	s.Config.DisableGeneralOptionsHandler = true
	s.Start()
	t.Cleanup(s.Close)
	return s.URL
}

// staticBackend returns an upstream that answers everything with text.
func staticBackend(t testing.TB, text string) string {
	return backend(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) })
}

// recordingBackend returns an upstream and the requests that it gets.
func recordingBackend(t *testing.T) (string, <-chan *http.Request) {
	seen := make(chan *http.Request, 100)
	return backend(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		seen <- r.Clone(context.Background())
	}), seen
}

func (r *testProxy) dial(t testing.TB) *ft.RawConn {
	return ft.NewRawConn(t, testutil.Must(net.Dial("tcp", r.addr)))
}

// accept takes the proxy's connection to an upstream that the test plays itself,
// and reads the head of one request.
func accept(t *testing.T, l net.Listener) *ft.RawConn {
	t.Helper()
	ft.NoError(t, l.(*net.TCPListener).SetDeadline(time.Now().Add(ft.Timeout)))
	c, err := l.Accept()
	ft.NoError(t, err)
	w := ft.NewRawConn(t, c)
	_, err = http.ReadRequest(w.In)
	ft.NoError(t, err)
	return w
}

func urlOf(l net.Listener) string { return "http://" + l.Addr().String() }

// ask sends a request with no body on a new connection.
func (r *testProxy) ask(t *testing.T, lines ...string) ft.Reply {
	t.Helper()
	w := r.dial(t)
	w.SendHead(lines...)
	return w.ReadReply()
}

// expect reads exactly text from r.
func expect(t *testing.T, r io.Reader, text string) {
	t.Helper()
	got := make([]byte, len(text))
	_, err := io.ReadFull(r, got)
	ft.NoError(t, err)
	ft.Equal(t, "bytes read", string(got), text)
}

const (
	headerForwardedFor   = "X-Forwarded-For"
	headerForwardedProto = "X-Forwarded-Proto"

	getRoot  = "GET / HTTP/1.1"
	postRoot = "POST / HTTP/1.1"
	anyHost  = "Host: shop.example"
	chunked  = "Transfer-Encoding: chunked"
)
