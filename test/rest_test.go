package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

func TestRESTCallsOfExistingScripts(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t)
	c := newREST(t, n)
	const (
		sameEnd = `"source":"manual","country":"","created_at":TIME,"author":"admin","app":"","route":"","detached":false`
		first   = `{"id":1,"cidr":"203.0.113.0/24","rule_type":"block","reason":"scanner","expires_at":null,` + sameEnd
		second  = `{"id":2,"cidr":"198.51.100.7/32","rule_type":"allow","reason":"","expires_at":"2099-01-02T03:04:05Z",` + sameEnd
	)
	c.exactly(200, "GET /ip-rules", "", `{"items":[],"total":0}`)
	c.exactly(201, "POST /ip-rules", `{"cidr":"203.0.113.0/24","rule_type":"block","reason":"scanner","expires_at":null}`, first+`,"notes":[]}`)
	c.want(201, "POST /ip-rules/", `{"cidr":"198.51.100.7","rule_type":"allow","reason":null,"expires_at":"2099-01-02T04:04:05+01:00"}`)
	c.exactly(200, "GET /ip-rules?rule_type=block&skip=0&limit=100", "", `{"items":[`+first+`}],"total":1}`)
	c.exactly(200, "GET /ip-rules/?skip=1&limit=1", "", `{"items":[`+second+`}],"total":2}`)
	c.exactly(200, "GET /ip-rules/2", "", second+"}")

	n.WantAnswer(badClient, denied)
	const audit = "GET /audit?event_type=security&event_action=ip_blocked"
	harness.Eventually(t, "the refusal in the audit", func() error {
		if got := c.want(200, audit, ""); !strings.Contains(got.Body, `"total":1,`) {
			return fmt.Errorf("got %s", got.Body)
		}
		return nil
	})
	c.want(200, audit+"&skip=0&limit=100", "", `{"items":[{"event_type":"security","event_action":"ip_blocked",`, `"reason":"scanner"`, `"client":"203.0.113.7"`)
	c.want(200, audit+"&skip=1", "", `{"items":[],"total":1,`)

	c.exactly(204, "DELETE /ip-rules/1", "", "")
	n.WantAnswer(badClient, allowed)
	c.exactly(404, "DELETE /ip-rules/1", "", `{"detail":"no matching rule has the id 1"}`)
	c.exactly(404, "GET /ip-rules/1", "", `{"detail":"no rule has the id 1"}`)

	c.as("").exactly(200, "GET /health?probe=1", "", `{"status":"ok"}`)
	if got := n.Get(harness.Admin, "/health"); got.Status != 200 || got.Body != `{"status":"ok"}`+"\n" {
		t.Errorf("/health: got %s", got)
	}

	for given, want := range map[string]string{
		"2099-01-02T03:04:05":              "2099-01-02T03:04:05Z",
		"2099-01-02 03:04:05.123456":       "2099-01-02T03:04:05.123456Z",
		"2099-01-02T03:04:05.500000+00:00": "2099-01-02T03:04:05.5Z",
		"2099-01-02T03:04:05-0230":         "2099-01-02T05:34:05Z",
	} {
		body := "\ufeff" + `{"cidr":"192.0.2.9/24","rule_type":"BLOCK","expires_at":"` + given + `","app":null,"ttl":null}` + "\r\n"
		c.with("Content-Type", "application/x-www-form-urlencoded").want(201, "POST /ip-rules", body, `"expires_at":"`+want+`"`, "host bits")
	}
}

func TestRESTRefusesBadInput(t *testing.T) {
	t.Parallel()
	c := newREST(t, harness.StartNode(t))
	const add, bulk, rule = "POST /ip-rules", "POST /ip-rules/bulk-delete", `{"cidr":"192.0.2.1","rule_type":"block"`
	c.want(201, add, rule+"}")
	c.want(201, "POST /apps", `{"name":"shop","hosts":["shop.test"]}`)
	for _, bad := range []struct {
		status             int
		call, body, detail string
	}{
		{422, add, "", "must be a JSON object"},
		{422, add, "null", "must be a JSON object"},
		{422, add, "[" + rule + "}]", "must be a JSON object"},
		{422, add, rule + "}{}", "not valid JSON"},
		{422, add, rule + `,"reason":"` + "\xe9" + `"}`, "UTF-8"},
		{422, add, rule + `,"rule_type":"allow"}`, "more than once"},
		{422, add, rule + `,"App":"shop"}`, "unknown field"},
		{422, add + "?app=shop", rule + "}", "unknown query parameter"},
		{422, add, `{"cidr":"192.0.2.1"}`, "is missing"},
		{422, add, `{"cidr":7,"rule_type":"block"}`, "want a UTF-8 string"},
		{422, add, `{"cidr":"192.0.2.256","rule_type":"block"}`, "192.0.2.256"},
		{422, add, `{"cidr":"192.0.2.1","rule_type":"drop"}`, "want block, allow or trust"},
		{422, add, rule + `,"expires_at":"01/02/2099"}`, "expires_at: invalid date"},
		{422, add, rule + `,"expires_at":"2001-01-01"}`, "2001-01-01"},
		{422, add, rule + `,"app":"nowhere"}`, "no application"},
		{413, add, rule + `,"reason":"` + strings.Repeat("x", 1<<20) + `"}`, "1048576 bytes"},
		{413, "POST /session", `{"token":"` + strings.Repeat("x", 5000) + `"}`, "4096 bytes"},
		{422, bulk, `{}`, "the filter is empty"},
		{422, bulk, `{"global":false}`, "the filter is empty"},
		{422, bulk, `{"source":"manual","ids":[]}`, "is empty"},
		{422, bulk, `{"source":"manual","app":""}`, "is empty"},
		{422, bulk, `{"source":"manual","q":" "}`, "is empty"},
		{422, bulk, `{"source":"manual","rule_type":null}`, "is empty"},
		{422, bulk, `{"source":"manual","id":[7]}`, "unknown field"},
		{422, bulk, `{"ids":[-1]}`, "whole number"},
		{422, "DELETE /ip-rules/one", "", "whole number"},
		{422, "DELETE /apps/shop?keep_rules", "", "want true or false"},
		{422, "DELETE /apps/shop?keep-rules=true", "", "unknown query parameter"},
		{422, "DELETE /apps/shop?keep_rules=true;x", "", "invalid query"},
		{422, "DELETE /apps/shop", `{"keep_rules":true}`, "unknown field"},
		{422, "DELETE /apps/shop/routes", "", "pattern is missing"},
		{422, "GET /ip-rules?limit=1001", "", "want 1 to 1000"},
		{422, "GET /ip-rules?limit=0", "", "want 1 to 1000"},
		{422, "GET /ip-rules?skip=-1", "", "whole number"},
		{422, "GET /ip-rules?order=up", "", "asc or desc"},
		{422, "GET /ip-rules?app=a&app=b", "", "more than once"},
		{422, "GET /ip-rules?app=shop&global=true", "", "not both"},
		{422, "POST /apps", `{"name":"shop","hosts":["other.test"]}`, "shop"},
		{422, "POST /apps", `{"name":"x","hosts":"x.test"}`, "invalid body: unexpected token"},
		{422, "POST /apps", `{"name":"x","hosts":["x.test"],"users":["ann"]}`, "cannot be set"},
		{422, "PATCH /apps/shop", `{"name":"other","upstream":""}`, "cannot be changed"},
		{422, "PATCH /apps/shop", `{}`, "nothing to update"},
		{422, "PATCH /apps/shop/routes?pattern=/a", `{}`, "nothing to update"},
		{422, "PATCH /policy", `{"settings":{"rate-limit":null}}`, "is null"},
		{422, "PATCH /policy", `{"scope":{"app":"shop"},"settings":{"default":"deny"}}`, "unknown field"},
		{405, "DELETE /ip-rules/", "", "GET, HEAD, POST"},
		{404, "GET /rules", "", "no route"},
	} {
		c.want(bad.status, bad.call, bad.body, `{"detail":"`, bad.detail)
	}
	c.wantIDs("", "1 of 1")
	c.want(200, "GET /apps/shop", "")
}

func TestRESTManagesScopesRulesAndFeeds(t *testing.T) {
	t.Parallel()
	c := newREST(t, harness.StartNode(t))
	once := c.with("Idempotency-Key", "1")
	for range 2 {
		once.want(201, "POST /apps", `{"name":"shop","hosts":["shop.test"],"upstream":"127.0.0.1:1"}`, `{"app":{"name":"shop"`)
	}
	c.want(200, "PATCH /apps/shop", `{"hosts":["shop.test","store.test"]}`, `"store.test"`, `127.0.0.1:1"`)
	c.want(201, "POST /apps/shop/routes", `{"pattern":"/admin/*"}`, `"app":"shop"`)
	c.want(200, "PATCH /apps/shop/routes?pattern=/admin/*", `{"upstream":"127.0.0.1:2"}`, `127.0.0.1:2"`)
	c.want(200, "GET /apps?page_size=1", "", `"pattern":"/admin/*"`, `"next_page_token":""`)
	c.want(200, "PATCH /policy?app=shop&route=/admin/*", `{"settings":{"default":"deny"}}`, `"default":"deny"`)
	c.want(200, "GET /policy?app=shop&route=", "", `"default":"allow"`)
	c.want(200, "GET /settings", "", `{"settings":[{"name":"default",`, `"choices":["allow","deny"]`, `"choices":[]`)

	c.want(201, "POST /ip-rules", `{"cidr":"10.0.0.0/8","rule_type":"block","reason":"Port Scan","ttl":"1h"}`)
	c.want(201, "POST /ip-rules", `{"cidr":"10.1.2.3","rule_type":"trust"}`)
	c.want(201, "POST /ip-rules", `{"cidr":"2001:db8::/32","rule_type":"block","app":"shop"}`)
	c.want(201, "POST /ip-rules", `{"cidr":"192.0.2.1","rule_type":"allow","app":"shop","route":"/admin/*"}`)
	for query, want := range map[string]string{
		"order=desc&skip=1&limit=2":   "3 2 of 4",
		"rule_type=block&order=desc":  "3 1 of 2",
		"skip=4294967295&order=desc":  "of 4",
		"global=true":                 "1 2 of 2",
		"app=shop":                    "3 of 1",
		"app=shop&route=/admin/*":     "4 of 1",
		"q=10.1.0.0/16&source=manual": "1 2 of 2",
		"cidr=10.1.2.3":               "2 of 1",
		"q=port+scan":                 "1 of 1",
		"source=auto&rule_type=":      "of 0",
	} {
		c.wantIDs(query, want)
	}
	c.want(200, "GET /check?address=192.0.2.2&host=store.test&path=/admin/x&app=", "", `"allowed":false`, `"cause":"default"`)

	c.exactly(200, "DELETE /apps/shop/routes?pattern=/admin/*", "", `{"rules":1}`)
	c.exactly(200, "DELETE /apps/shop?keep_rules=true", "", `{"rules":1}`)
	c.wantIDs("detached=true", "3 of 1")
	c.exactly(200, "POST /ip-rules/bulk-delete", `{"ids":[2,4]}`, `{"deleted":1}`)
	c.exactly(200, "POST /ip-rules/bulk-delete", `{"rule_type":"block","global":true}`, `{"deleted":1}`)
	c.wantIDs("", "3 of 1")

	list := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Key") == "hidden" {
			fmt.Fprintln(w, "8.8.4.0/24")
		}
	}))
	defer list.Close()
	c.want(201, "POST /feeds", `{"name":"bad","url":"`+list.URL+`","auth_header":"X-Key: hidden"}`, `"prefixes":1`, `"has_auth_header":true`)
	c.want(200, "POST /feeds/bad/refresh?force=true", "", `"state":"ok"`)
	c.want(200, "GET /feeds", "", `"name":"bad"`)
	c.exactly(200, "DELETE /feeds/bad", "", `{"rules":1,"list":"","notes":[]}`)
	c.want(200, "GET /geoip", "")
	c.want(200, "GET /stats?window=15m&top=3", "", `"series":[`)
	c.want(200, "GET /cluster", "", `"role":"leader"`)
}

func TestRESTSessions(t *testing.T) {
	t.Parallel()
	admin := newREST(t, harness.StartNode(t))
	const token, create = "a-secret-for-the-console", `{"name":"ann","role":"writer","secret":"a-secret-for-the-console"}`
	admin.want(201, "POST /tokens", create)
	admin.want(200, "GET /tokens", "", `"name":"ann"`)
	signIn := func() restClient {
		got := admin.as("").want(200, "POST /session", `{"token":"`+token+`"}`, `{"name":"ann","role":"writer","csrf":"`)
		cookie, err := http.ParseSetCookie(got.Header.Get("Set-Cookie"))
		if err != nil || !cookie.HttpOnly || cookie.SameSite != http.SameSiteStrictMode || cookie.Secure || strings.Contains(cookie.Value, token) {
			t.Fatalf("cookie %v: %v", cookie, err)
		}
		var session struct{ CSRF string }
		if err := json.Unmarshal([]byte(got.Body), &session); err != nil {
			t.Fatal(err)
		}
		admin.as(cookie.Value).want(401, "GET /session", "")
		return admin.as("").with("Cookie", cookie.Name+"=from-a-backend; "+cookie.Name+"="+cookie.Value).with("X-IPF-CSRF", session.CSRF)
	}

	const rule = `{"cidr":"192.0.2.1","rule_type":"block"}`
	c, other := signIn(), signIn()
	c.exactly(200, "GET /session", "", `{"name":"ann","role":"writer"}`)
	c.with("Sec-Fetch-Site", "same-origin").want(201, "POST /ip-rules", rule, `"author":"ann"`)
	c.want(403, "GET /tokens", "")
	c.with("X-IPF-CSRF", "").want(401, "GET /ip-rules", "")
	c.with("X-IPF-CSRF", other.headers["X-IPF-CSRF"]).want(401, "GET /ip-rules", "")
	c.with("Cookie", "").want(401, "GET /ip-rules", "")
	c.with("Sec-Fetch-Site", "same-site").want(403, "POST /ip-rules", rule, "another site")
	admin.as("").with("Origin", "http://elsewhere.test").want(403, "POST /session", `{"token":"`+token+`"}`, "another site")

	c.want(204, "DELETE /session", "")
	c.want(401, "GET /session", "")
	other.want(200, "GET /session", "")
	admin.exactly(200, "DELETE /tokens/ann", "", "{}")
	other.want(401, "GET /session", "")
	admin.want(201, "POST /tokens", create)
	other.want(401, "GET /session", "")
}

func TestRESTAcrossNodesAndWithoutAQuorum(t *testing.T) {
	t.Parallel()
	cluster := harness.StartCluster(t, 2)
	leader, follower := newREST(t, cluster.Leader()), newREST(t, cluster.Follower())
	leader.want(201, "POST /ip-rules", `{"cidr":"203.0.113.0/24","rule_type":"block"}`)
	for _, format := range []string{"plain", "nft&set_name=bans", "csv", "json"} {
		call := "GET /export?format=" + format
		etag := leader.want(200, call, "", badRange).Header.Get("ETag")
		follower.with("If-None-Match", `"other", W/`+etag).exactly(304, call, "", "")
	}
	cached := leader.with("If-None-Match", leader.want(200, "GET /export", "").Header.Get("ETag"))
	follower.want(201, "POST /ip-rules", `{"cidr":"198.51.100.7","rule_type":"allow"}`)
	cached.want(304, "GET /export", "")
	follower.want(201, "POST /ip-rules", `{"cidr":"192.0.2.1","rule_type":"block"}`)
	if got := cached.want(200, "GET /export", "", lateClient, badRange); got.Header.Get("X-IPF-Stale") != "" {
		t.Error("a read with a quorum is marked stale")
	}

	leader.node.Kill()
	follower.node.WaitNoLeader()
	for _, call := range []string{"GET /ip-rules", "GET /export", "GET /policy"} {
		if follower.want(200, call, "").Header.Get("X-IPF-Stale") != "true" {
			t.Errorf("%s without a quorum is not marked stale", call)
		}
	}
	got := follower.want(503, "DELETE /ip-rules/1", "", "nothing was changed")
	if got.Header.Get("Retry-After") == "" || got.Header.Get("X-IPF-Outcome") != "unchanged" {
		t.Errorf("headers of a 503: %v", got.Header)
	}
}
