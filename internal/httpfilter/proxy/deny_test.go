package proxy

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/ban"
	"github.com/ipf-cluster/ipf/internal/ban/counter"
	"github.com/ipf-cluster/ipf/internal/httpfilter"
	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
	"github.com/ipf-cluster/ipf/internal/observe/stats"
	"github.com/ipf-cluster/ipf/internal/policy"
)

const fromScanner, fromVisitor = "X-Forwarded-For: 203.0.113.9", "X-Forwarded-For: 192.0.2.1"

func TestDenyFirst_CountsEachRequestOnce(t *testing.T) {
	config := httpfilter.Config{
		ClientIP: ft.Trusting("", "127.0.0.0/8"), Upstream: staticBackend(t, "hello"),
		Stats: stats.New(), Limiter: ban.New(ban.Config{Counter: counter.New(counter.Config{})}),
		State: ft.StateOf(ft.Deny(policy.Global, "203.0.113.0/24", "scanner"), ft.Set(policy.Global, "rate-limit", "2/h")),
	}
	r := start(t, config)
	for _, status := range []int{http.StatusOK, http.StatusOK, http.StatusTooManyRequests} {
		c := r.dial(t)
		for _, from := range []string{fromScanner, fromScanner, fromVisitor, fromScanner} {
			c.SendHead(getRoot, anyHost, from)
			if reply := c.ReadReply(); from == fromVisitor {
				ft.Equal(t, "the visitor's status", reply.StatusCode, status)
			} else {
				reply.Want(t, http.StatusForbidden, ft.ScannerBody)
			}
		}
	}
	ft.Equal(t, "requests", config.Stats.Total(), stats.Counts{stats.Allowed: 2, stats.Denied: 9, stats.Limited: 1})
}

func TestDenyFirst_AnswersAsNetHTTPDoes(t *testing.T) {
	for _, body := range []string{"reason", "empty", "page"} {
		r := start(t, httpfilter.Config{
			ClientIP: ft.Trusting("", "127.0.0.0/8"),
			State:    ft.StateOf(ft.Deny(policy.Global, "203.0.113.0/24", `<"é">`), ft.Set(policy.Global, "deny-body", body)),
		})
		for _, method := range []string{http.MethodGet, http.MethodHead} {
			var answers [2]string
			for i, extra := range []string{"X-Simple: 1", "Content-Length: 0"} {
				c := r.dial(t)
				c.SendHead(method+" / HTTP/1.1", anyHost, fromScanner, "Connection: close", extra)
				res, err := http.ReadResponse(c.In, &http.Request{Method: method})
				ft.NoError(t, err)
				_, err = http.ParseTime(res.Header.Get("Date"))
				ft.NoError(t, err)
				res.Header.Del("Date")
				rest, _ := c.In.ReadString(0) // until it closes
				answers[i] = fmt.Sprint(res.Status, res.Close, res.Header, rest)
			}
			ft.Equal(t, method+" with "+body, answers[0], answers[1])
		}
	}
}

func TestDenyFirst_LeavesNoByteBehind(t *testing.T) {
	config := ft.ShopConfig()
	config.Upstream = staticBackend(t, "hello")
	r := start(t, config)
	denied, allowed := getRoot+"\r\n"+anyHost+"\r\n"+fromScanner+"\r\n\r\n", getRoot+"\r\n"+anyHost+"\r\n"+fromVisitor+"\r\n\r\n"
	stream := denied + denied + allowed + denied
	for size := 1; size <= len(stream); size += 7 {
		c := r.dial(t)
		c.Send(denied)
		c.ReadReply().Want(t, http.StatusForbidden, ft.ScannerBody)
		for rest := stream; rest != ""; rest = rest[min(size, len(rest)):] {
			c.Send(rest[:min(size, len(rest))])
		}
		for _, status := range []int{403, 403, 200, 403} {
			ft.Equal(t, "status", c.ReadReply().StatusCode, status)
		}
	}
}

func TestDenyFirst_EndsWhenIdleAndAtShutdown(t *testing.T) {
	denied := func(r *testProxy) *ft.RawConn {
		c := r.dial(t)
		c.SendHead(getRoot, anyHost, fromScanner)
		c.ReadReply().Want(t, http.StatusForbidden, ft.ScannerBody)
		return c
	}
	denied(start(t, ft.ShopConfig(), func(p *Proxy) { p.server.IdleTimeout = shortTimeout })).AwaitClose()

	r := start(t, ft.ShopConfig())
	c := denied(r)
	ctx, cancel := context.WithTimeout(t.Context(), ft.Timeout)
	defer cancel()
	ft.NoError(t, r.Shutdown(ctx))
	c.AwaitClose()
}

func TestDenyFirst_SurvivesAPanic(t *testing.T) {
	var log ft.LogBuffer
	c := start(t, httpfilter.Config{Log: log.Logger(), State: func() *policy.State { panic("no state") }}).dial(t)
	c.SendHead(getRoot, anyHost)
	c.AwaitClose()
	ft.Equal(t, "the panic is logged", strings.Contains(log.String(), "no state"), true)
}
