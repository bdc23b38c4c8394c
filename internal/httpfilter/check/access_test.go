package check

import (
	"testing"

	ft "github.com/ipf-cluster/ipf/internal/httpfilter/filtertest"
)

func TestAccessLog(t *testing.T) {
	log, config := ft.OpenAccessLog(t), ft.ShopConfig()
	config.AccessLog = log.Log
	r := start(t, config)
	eachProxy(t, func(t *testing.T, proxy, url string) {
		r.ask(t, url, described(proxy, "192.0.2.1", "shop.example", "/a?hush", "User-Agent: bot", "Referer: http://a/", "X-IPF-Token: hush")...)
		log.Want(t, `{"listener":"check","client":"192.0.2.1","method":"GET","host":"shop.example","path":"/a","protocol":null,
			"status":200,"bytes":0,"verdict":"allowed","app":"shop","user_agent":"bot","referer":"http://a/"}`)
		r.ask(t, url, described(proxy, "198.51.100.1", "a.wild.example", "/")...)
		log.Want(t, `{"client":"198.51.100.1","status":403,"verdict":"denied","scope":"app *.wild.example","reason":"scanner","user_agent":null}`)
		r.ask(t, url, described(proxy, "192.0.2.1", "shop.example", "/%zz?hush")...)
		log.Want(t, `{"status":400,"verdict":"rejected","reason":"the path is malformed"}`) // nginx itself is told 403
		r.ask(t, url)
		log.Want(t, `{"client":"127.0.0.1","status":400,"verdict":"rejected","reason":"the header X-Forwarded-For is missing"}`)
	})
}
