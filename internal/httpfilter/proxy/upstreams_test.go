package proxy

import (
	"encoding/pem"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

func caOf(s *httptest.Server) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}))
}

// h2cBackend returns an upstream that speaks nothing but HTTP/2 without TLS.
func h2cBackend(t *testing.T, handler http.HandlerFunc) string {
	s := httptest.NewUnstartedServer(handler)
	s.Config.DisableGeneralOptionsHandler = true
	s.Config.Protocols = new(http.Protocols)
	s.Config.Protocols.SetUnencryptedHTTP2(true)
	s.Start()
	t.Cleanup(s.Close)
	return strings.Replace(s.URL, "http", "h2c", 1)
}

func TestUpstreams_ConnectionsKeepToTheirTLSSettings(t *testing.T) {
	s := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.StartTLS()
	t.Cleanup(s.Close)
	otherCA := string(testutil.Must(os.ReadFile(certtest.Write(t, "example.com").Cert)))
	app := func(name string, settings ...string) (edits []ft.Edit) {
		edits = append(edits, ft.App(name, name, s.URL))
		for i := 0; i < len(settings); i += 2 {
			edits = append(edits, ft.Set(policy.Scope{App: name}, "upstream-"+settings[i], settings[i+1]))
		}
		return edits
	}
	r := start(t, httpfilter.Config{Upstream: s.URL, State: ft.StateOf(slices.Concat(
		app("skip", "verify", "off"), app("ca", "ca", caOf(s)), app("system"), app("other", "ca", otherCA),
		app("named", "ca", caOf(s), "server-name", "example.com"), app("misnamed", "ca", caOf(s), "server-name", "nas.test"),
		[]ft.Edit{
			ft.Route(policy.Scope{App: "skip", Route: "/own"}, s.URL), ft.Route(policy.Scope{App: "skip", Route: "/shared"}, ""),
			ft.App("none", "none", ""), ft.Set(policy.Scope{App: "none"}, "upstream-verify", "off"), ft.Set(policy.Global, "upstream-verify", "off"),
		})...)})
	for range 2 { // the second time, idle connections are at hand
		for request, want := range map[string]int{
			"skip /": 200, "ca /": 200, "named /": 200, "skip /shared": 200, "named //|": 200,
			"system /": 502, "other /": 502, "misnamed /": 502, "skip /own": 502, "none /": 502, "misnamed //|": 502,
		} {
			host, path, _ := strings.Cut(request, " ")
			ft.Equal(t, request, r.ask(t, "GET "+path+" HTTP/1.1", "Host: "+host).StatusCode, want)
		}
	}
}

func TestUpstreams_AreBounded(t *testing.T) {
	u := newUpstreams(time.Minute, 10)
	for i := range maxTransports + 10 {
		u.transport(transportKey{serverName: strconv.Itoa(i)})
	}
	ft.Equal(t, "transports", len(u.transports), maxTransports)
}

func TestUpstreams_H2CKeepsAPathThatLooksLikeTheHost(t *testing.T) {
	upstream := h2cBackend(t, func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.RequestURI) })
	start(t, httpfilter.Config{Upstream: upstream}).ask(t, "GET //shop.example/admin/| HTTP/1.1", anyHost).Want(t, 200, "//shop.example/admin/|")
}

func TestUpstreams_NamedUpgrades(t *testing.T) {
	l := ft.Listen(t)
	for _, upstream := range []string{urlOf(l), "h2c://" + l.Addr().String()} {
		r := start(t, httpfilter.Config{Upstream: upstream, Transport: policy.Transport{Upgrades: []string{"derp"}}})
		for answer, want := range map[string]int{"derp": 101, "websocket": 502, "h2c": 502} {
			c := r.dial(t)
			c.SendHead(getRoot, anyHost, "Connection: Upgrade", "Upgrade: DERP")
			up := accept(t, l)
			up.SendHead("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: "+answer)
			if ft.Equal(t, "status after "+answer, c.ReadResponse().StatusCode, want); want == 101 {
				c.Send("ping")
				expect(t, up.In, "ping")
			}
		}
	}

	upstream, seen := recordingBackend(t)
	r := start(t, httpfilter.Config{Upstream: upstream, Transport: policy.Transport{Upgrades: []string{"derp"}}})
	for asked, want := range map[string]string{"other": "", "derp, h2c": "", "derp\r\nUpgrade: h2c": "derp"} {
		r.ask(t, getRoot, anyHost, "Connection: Upgrade", "Upgrade: "+asked)
		ft.Equal(t, "Upgrade for "+asked, strings.Join(ft.Await(t, "the request", seen).Header["Upgrade"], ","), want)
	}
}

func TestUpstreams_AnsweredGRPCStreamMayPause(t *testing.T) {
	t.Parallel()
	upstream := h2cBackend(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/grpc")
		_ = http.NewResponseController(w).Flush()
		_, _ = io.Copy(w, r.Body)
	})
	r, config := startTLS(t, httpfilter.Config{Upstream: upstream}, withShortTimeouts)
	client := &http.Transport{TLSClientConfig: config, ForceAttemptHTTP2: true}
	defer client.CloseIdleConnections()
	body, send := io.Pipe()
	res := testutil.Must(client.RoundTrip(testutil.Must(http.NewRequest(http.MethodPost, "https://"+r.addr, body))))
	defer res.Body.Close()
	sleepPastTimeouts()
	_, _ = io.WriteString(send, "late")
	ft.NoError(t, send.Close())
	expect(t, res.Body, "late")
}
