//go:build e2e

package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

// ingressSite sends a check the headers that ingress-nginx does, with the client's own.
const ingressSite = `server {
	listen %s;
	location / {
		auth_request /_auth;
		proxy_pass http://%s;
	}
	location = /_auth {
		internal;
		proxy_pass %s;
		proxy_pass_request_body off;
		proxy_set_header Content-Length "";
		proxy_set_header X-Sent-From nginx-ingress-controller;
		proxy_set_header X-Original-Method $request_method;
		proxy_set_header X-Original-URL $scheme://$http_host$request_uri;
		proxy_set_header X-Forwarded-For $remote_addr;
		proxy_set_header X-Real-IP $remote_addr;
		%s
	}
}
`

func TestIngressNginx(t *testing.T) {
	t.Parallel()
	manifest := shippedFile(t, "kubernetes/ingress-nginx.yaml")
	authURL := regexp.MustCompile(`auth-url: (\S+)`).FindStringSubmatch(manifest)[1]
	var mapped string
	for _, entry := range regexp.MustCompile(`(?m)^  (X-\S+): (\S+)$`).FindAllStringSubmatch(manifest, -1) {
		mapped += fmt.Sprintf("proxy_set_header '%s' '%s';\n", entry[1], entry[2])
	}
	node := harness.StartNode(t, "--trusted-proxies", "127.0.0.1")
	node.Ctl("apply", "-f", writeTemp(t, "sites", "shop.example.com {\nhandle /admin/* {\nallow "+officeIP+"\ndefault deny\n}\n}\n")).OK()
	ingress := func(headers string) front {
		return startFront(t, func(t *testing.T, addr, check, backend string) {
			runNginx(t, fmt.Sprintf(ingressSite, addr, backend, strings.Replace(authURL, "ipf.default.svc.cluster.local:7081", check, 1), headers))
		}, node.Addr(harness.Check))
	}
	forged := []string{"X-Original-URI: /", "X-Forwarded-Host: shop.example.com", "X-Original-URL: http://shop.example.com/", "X-Sent-From: me"}

	f := ingress(mapped)
	f.want(f.get(visitorIP, "/a%2Fb?c=/d"), http.StatusOK, "backend:")
	f.want(f.send(visitorIP, "GET / HTTP/1.1\r\nHost: Shop.example.com:8080\r\n\r\n"), http.StatusOK, "backend:")
	f.want(f.get(officeIP, "/admin/", forged...), http.StatusOK, "backend:")
	f.want(f.get(visitorIP, "/admin/"), http.StatusForbidden)
	f.want(f.get(visitorIP, "/admin/", forged...), http.StatusForbidden)

	// Without the map a client describes its own request, and must not lie.
	f = ingress("")
	f.want(f.get(visitorIP, "/"), http.StatusForbidden)
	f.want(f.get(visitorIP, "/admin/", forged...), http.StatusForbidden)
	node.WaitLog("auth-proxy-set-headers")
}
