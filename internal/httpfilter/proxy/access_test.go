package proxy

import (
	"io"
	"net/http"
	"strings"
	"testing"

	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
)

func TestAccessLog(t *testing.T) {
	log, config := ft.OpenAccessLog(t), ft.ShopConfig()
	config.AccessLog = log.Log
	config.Upstream = backend(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/crash" {
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(http.StatusTeapot)
		_, _ = io.WriteString(w, strings.Repeat("x", 100_000))
	})
	r := start(t, config)
	const blocked = "X-Forwarded-For: 203.0.113.9"
	for want, lines := range map[string][]string{
		`{"listener":"proxy","client":"192.0.2.1","method":"GET","host":"shop.example","path":"/a","protocol":"HTTP/1.1","status":418,"bytes":100000,
		"verdict":"allowed","app":"shop","cause":null,"upstream":"` + config.Upstream + `","upstream_status":418,"user_agent":"bot","referer":"http://a/"}`: {
			"GET /a?key=hush HTTP/1.1", "X-Forwarded-For: 192.0.2.1", "User-Agent: bot", "Referer: http://a/?hush", "X-IPF-Token: hush", "Cookie: hush",
		},
		`{"status":403,"bytes":35,"verdict":"denied","cause":"rule","scope":"global","rule":1,"reason":"scanner","upstream":null}`: {getRoot, blocked},
		`{"status":401,"verdict":"rejected","cause":"credentials","scope":"app shop route /admin/*"}`:                              {"GET /admin HTTP/1.1", "Authorization: Bearer hush"},
		`{"status":418,"verdict":"allowed","scope":null,"reason":null}`:                                                            {"GET /admin HTTP/1.1", "Authorization: " + ft.RightPassword},
		`{"status":403,"bytes":0}`:                                                        {"HEAD / HTTP/1.1", blocked},
		`{"status":502,"verdict":"allowed","upstream_status":null}`:                       {"GET /crash HTTP/1.1"},
		`{"status":400,"verdict":"rejected","client":"127.0.0.1","path":"shop.example/"}`: {"GET http://ann:hush@shop.example/ HTTP/1.1"},
	} {
		c := r.dial(t)
		c.SendHead(append(lines, anyHost, "Connection: close")...)
		c.AwaitClose()
		log.Want(t, want)
	}
}

func TestAccessLog_OfConnectionsThatEndEarly(t *testing.T) {
	log, config, upstream := ft.OpenAccessLog(t), ft.ShopConfig(), ft.Listen(t)
	config.AccessLog, config.Upstream = log.Log, urlOf(upstream)
	r := start(t, config)

	client := r.dial(t)
	client.SendHead(getRoot, anyHost)
	accept(t, upstream)
	client.Close()
	log.Want(t, `{"status":499,"verdict":"allowed","upstream_status":null}`)

	client = r.dial(t)
	client.SendHead(getRoot, anyHost)
	server := accept(t, upstream)
	server.Send("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf")
	server.Close()
	log.Want(t, `{"status":200,"bytes":4}`)

	client = r.dial(t)
	client.SendHead(getRoot, anyHost, "Connection: Upgrade", "Upgrade: websocket")
	server = accept(t, upstream)
	server.SendHead("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: websocket")
	client.ReadResponse()
	server.Send("frame")
	expect(t, client.In, "frame")
	client.Close()
	server.Close()
	log.Want(t, `{"status":101,"bytes":0,"upstream_status":101}`)
}
