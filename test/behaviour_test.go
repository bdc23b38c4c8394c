package test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"github.com/ipf-cluster/ipf/test/harness"
)

const behaviourSites = `staff.example {
	failure_limit 6/h
	basic_auth {
		ann HASH
	}
	reverse_proxy UPSTREAM
}
api.example {
	failure_limit 3/h
	failure_statuses 401 403
	handle /closed/* {
		default deny
	}
	reverse_proxy UPSTREAM
}
probed.example {
	probe_limit 5/h
	reverse_proxy UPSTREAM
}
trapped.example {
	trap_paths common /secret/*
	reverse_proxy UPSTREAM
}
watched.example {
	mode observe
	trap_paths common
	reverse_proxy UPSTREAM
}
crowded.example {
	trap_paths common
	ban_neighbours 3
	reverse_proxy UPSTREAM
}
`

// answerByPath is an upstream whose answer depends on the start of the path.
func answerByPath(w http.ResponseWriter, r *http.Request) {
	switch {
	case strings.HasPrefix(r.URL.Path, "/login"):
		w.WriteHeader(http.StatusUnauthorized)
	case strings.HasPrefix(r.URL.Path, "/missing"):
		w.WriteHeader(http.StatusNotFound)
	}
}

// A site is one application of a cluster. Its methods take a node by number, which wraps around.
type site struct {
	t    *testing.T
	c    *harness.Cluster
	host string
}

func (s site) node(i int) *harness.Node { return s.c.Nodes[i%len(s.c.Nodes)] }

// proxy requires a status from a node's proxy.
func (s site) proxy(node int, client, path string, status int, headers ...string) {
	s.t.Helper()
	if got := s.node(node).Get(harness.Proxy, path, append(headers, "Host", s.host, "X-Forwarded-For", client)...); got.Status != status {
		s.t.Fatalf("%s for %s: got %s, want %d", path, client, got, status)
	}
}

// check requires a status from a node's check endpoint.
func (s site) check(node int, client, path string, status int, headers ...string) {
	s.t.Helper()
	headers = append(headers, "X-Forwarded-Host", s.host, "X-Forwarded-For", client, "X-Forwarded-Uri", path, "X-Forwarded-Method", "GET")
	if got := s.node(node).Get(harness.Check, "/check/caddy", headers...); got.Status != status {
		s.t.Fatalf("the check of %s for %s: got %s, want %d", path, client, got, status)
	}
}

// waitBanned waits until every node refuses the client.
func (s site) waitBanned(client string) {
	s.t.Helper()
	harness.Eventually(s.t, "a ban of "+client, func() error {
		for _, n := range s.c.Up() {
			if got := n.Probe(client, "Host", s.host); got.Status != denied {
				return fmt.Errorf("%s answers %s", n.Name, got)
			}
		}
		return nil
	})
}

// wantBans waits for exactly these bans, each as "PREFIX: REASON". A node enforces its own before it lists them.
func (s site) wantBans(want ...string) {
	s.t.Helper()
	slices.Sort(want)
	harness.Eventually(s.t, fmt.Sprintf("the bans %q", want), func() error {
		var got []string
		for _, ban := range listBans(s.c.Up()[0], "--app", s.host).GetRules() {
			got = append(got, ban.GetPrefix()+": "+strings.TrimSuffix(ban.GetReason(), " on "+s.host))
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("they are %q", got)
		}
		return nil
	})
}

func (s site) why(client string) string {
	return s.c.Ctl("why", client).Want(exitDenied).Stdout
}

func TestBansForBehaviour(t *testing.T) {
	t.Parallel()
	upstream := httptest.NewServer(http.HandlerFunc(answerByPath))
	defer upstream.Close()
	hash, err := bcrypt.GenerateFromPassword([]byte("right"), bcrypt.MinCost)
	noError(t, err)
	c := harness.StartCluster(t, 3)
	c.Ctl("apply", "-f", saveFile(t, strings.NewReplacer("HASH", string(hash), "UPSTREAM", upstream.URL).Replace(behaviourSites))).OK()
	c.WaitSettled()

	t.Run("passwords", func(t *testing.T) { testWrongPasswords(site{t, c, "staff.example"}) })
	t.Run("upstream", func(t *testing.T) { testUpstreamFailures(site{t, c, "api.example"}) })
	t.Run("probes", func(t *testing.T) { testProbes(site{t, c, "probed.example"}) })
	t.Run("traps", func(t *testing.T) { testTraps(site{t, c, "trapped.example"}) })
	t.Run("observe", func(t *testing.T) { testObservedTrap(site{t, c, "watched.example"}) })
	t.Run("neighbours", func(t *testing.T) { testNeighbours(site{t, c, "crowded.example"}) })
}

// To show that a client is not banned, these tests have a second one reach the limit after it,
// on all nodes. By the time of that ban, the nodes have shared what came before.

func login(password string) []string {
	return []string{"Authorization", question{login: "ann:" + password}.authorization()}
}

func testWrongPasswords(s site) {
	guess := func(client string, from, to int) {
		for i := from; i < to; i++ {
			ask := s.proxy
			if i%2 == 1 {
				ask = s.check
			}
			ask(i, client, "/desk", http.StatusUnauthorized, login(fmt.Sprint("guess", i))...)
		}
	}
	const reason = "/32: 6 failed logins within 1h"
	guess(badClient, 0, 5)
	for i := range 6 {
		s.proxy(i, badClient, "/", http.StatusUnauthorized)
		s.check(i, badClient, "/", http.StatusUnauthorized)
		s.proxy(i, badClient, "/", allowed, login("right")...)
	}
	guess(lateClient, 0, 6)
	s.waitBanned(lateClient)
	s.wantBans(lateClient + reason)

	guess(badClient, 5, 6)
	s.waitBanned(badClient)
	s.check(0, badClient, "/", denied, login("right")...)
	s.proxy(0, goodClient, "/", allowed, login("right")...)
	wantOutput(s.t, s.why(badClient), "6 failed logins within 1h", "/desk")

	// An unban clears the count.
	s.c.Ctl("unban", badClient).OK()
	s.c.WaitSettled()
	guess(badClient, 0, 5)
	guess(goodClient, 0, 6)
	s.waitBanned(goodClient)
	s.wantBans(lateClient+reason, goodClient+reason)
	guess(badClient, 5, 6)
	s.waitBanned(badClient)
}

func testUpstreamFailures(s site) {
	const reason = "/32: 3 failed logins within 1h"
	token := []string{"Authorization", "Bearer guessed"}
	for i := range 3 {
		s.proxy(i, badClient, "/login", http.StatusUnauthorized)
		s.proxy(i, badClient, "/", allowed, token...)
		s.proxy(i, badClient, "/closed/login", denied, token...)
	}
	for i := range 2 {
		s.proxy(i, badClient, "/login", http.StatusUnauthorized, token...)
	}
	for i := range 3 {
		s.proxy(i, lateClient, "/login", http.StatusUnauthorized, token...)
	}
	s.waitBanned(lateClient)
	s.wantBans(lateClient + reason)

	post, err := http.NewRequestWithContext(s.t.Context(), http.MethodPost, s.node(2).URL(harness.Proxy, "/login"), strings.NewReader("password=guessed"))
	noError(s.t, err)
	post.Host, post.Close = s.host, true
	post.Header.Set("X-Forwarded-For", badClient)
	resp, err := http.DefaultClient.Do(post)
	noError(s.t, err)
	noError(s.t, resp.Body.Close())
	s.waitBanned(badClient)
	s.wantBans(lateClient+reason, badClient+reason)
}

func testProbes(s site) {
	for i := range 12 { // four paths, each on every node
		s.proxy(i, badClient, fmt.Sprintf("/missing/%d?try=%d", i/3, i), http.StatusNotFound)
		s.proxy(i, badClient, fmt.Sprintf("/missing/%d.png", i), http.StatusNotFound)
	}
	for i := range 5 {
		s.proxy(i, lateClient, fmt.Sprint("/missing/", i), http.StatusNotFound)
	}
	s.waitBanned(lateClient)
	s.wantBans(lateClient + "/32: 5 different missing paths within 1h")

	s.proxy(0, badClient, "/missing/adminer.php", http.StatusNotFound)
	s.waitBanned(badClient)
	wantOutput(s.t, s.why(badClient), "5 different missing paths within 1h", "/missing/3", "/missing/adminer.php")
}

func testTraps(s site) {
	for i := range 3 {
		s.proxy(i, goodClient, "/.env", denied, "Sec-Fetch-Site", "cross-site")
		s.check(i, goodClient, "/secret/key", denied, "Sec-Fetch-Site", "cross-site")
		s.proxy(i, goodClient, "/", allowed)
	}
	s.proxy(0, badClient, "/.git/config", denied)
	s.check(1, lateClient, "/secret/key", denied)
	s.waitBanned(badClient)
	s.waitBanned(lateClient)
	s.wantBans(badClient+"/32: requested the trap path /.git/*", lateClient+"/32: requested the trap path /secret/*")
	wantOutput(s.t, s.why(badClient), "/.git/config")
	wantOutput(s.t, s.why(lateClient), "/secret/key")
}

func testObservedTrap(s site) {
	s.proxy(0, badClient, "/.env", allowed)
	records := wholeAudit(s.t, s.node(1), "--app", s.host, "--action", "would_ban").GetItems()
	if len(records) != 1 || records[0].GetClient() != badClient || records[0].GetReason() != "requested the trap path /.env on "+s.host {
		s.t.Errorf("the would_ban records are %v, want one for the trap", records)
	}
	s.wantBans()
	s.c.Ctl("policy", "set", "--app", s.host, "--mode", "enforce").OK()
	s.c.WaitSettled()
	for i := range 3 {
		s.proxy(i, badClient, "/", allowed)
	}
}

func testNeighbours(s site) {
	ban := func(lines string) {
		banFrom(s.t, s.c.Token, lines, "--addr", s.node(0).Addr(harness.GRPC), "--app", s.host).OK()
	}
	ban("198.51.100.1\n198.51.100.2\n")
	for i := range 3 {
		client := fmt.Sprint("203.0.113.", i+1)
		s.proxy(i, badClient, "/", allowed)
		s.proxy(i, client, "/.env", denied)
		s.waitBanned(client)
	}
	s.waitBanned(badClient)
	wantOutput(s.t, s.why(badClient), "3 or more addresses of 203.0.113.0/24 were banned at once")

	s.proxy(0, goodClient, "/", allowed)
	ban("198.51.100.3\n")
	s.waitBanned(goodClient)
	s.proxy(0, "198.51.101.1", "/", allowed)

	s.c.Ctl("unban", goodClient).OK()
	s.c.WaitSettled()
	for i := range 3 {
		s.proxy(i, goodClient, "/", allowed)
		s.proxy(i, "198.51.100.1", "/", denied)
	}
}
