package test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

const asnTable = "192.0.2.0\t192.0.2.255\t64500\tNL\tExample Hosting\n198.51.100.0\t198.51.100.255\t64501\tDE\tOther\n"

func saved(t *testing.T, name, content string) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestListsAndASNsOnEveryNodeAndInABackup(t *testing.T) {
	t.Parallel()
	c, p := harness.StartCluster(t, 3), newPublisher(t, "203.0.113.1\nAS64501\n")
	n := c.Follower()
	n.Ctl("deny", "AS64500").Want(exitInvalid, "ipfctl asn load")
	n.Ctl("asn", "load", saved(t, "asn.tsv", asnTable)).OK()
	n.Ctl("deny", "AS64500").OK()
	n.Ctl("feed", "add", "bad", p.URL, "--list", "bad").OK()
	n.Ctl("list", "create", "office", "192.0.2.8/29").OK()
	n.Ctl("deny", "@bad").OK()
	n.Ctl("trust", "@office").OK()
	n.Ctl("list", "add", "office", "192.0.2.20").OK()
	answers := map[string]int{"192.0.2.1": denied, "192.0.2.9": allowed, "192.0.2.20": allowed, "203.0.113.1": denied, "198.51.100.7": denied, "203.0.113.2": allowed}
	for client, want := range answers {
		c.WaitAnswer(client, want)
	}
	n.Ctl("cluster", "verify").OK()

	n.Probe("192.0.2.1")
	wantStdout(t, n.Ctl("audit", "--type", "security"), "192.0.2.1 (AS64500 Example Hosting)", "rule 1, AS64500:", "rule 2, @bad:")
	wantStdout(t, n.Ctl("stats"), "AS64500 (Example Hosting)")

	backup := filepath.Join(t.TempDir(), "backup")
	n.Ctl("backup", backup).OK()
	other := harness.StartNode(t)
	other.Ctl("restore", backup, "--yes").OK()
	other.Kill()
	other.Restart()
	for client, want := range answers {
		other.WaitAnswer(client, want)
	}
	var verdict ipfv1.CheckResponse
	other.Ctl("check", "198.51.100.7", "-o", "json").Want(1).Decode(&verdict)
	if verdict.GetAsn() != 64501 || verdict.GetAsName() != "Other" || verdict.GetMember() != "AS64501" || verdict.GetRule().GetPrefix() != "@bad" {
		t.Errorf("got %v", &verdict)
	}
}

func TestTrustedProxiesFromAList(t *testing.T) {
	t.Parallel()
	c, p := harness.NewCluster(t), newPublisher(t, "127.0.0.1\n")
	plain, edge := c.Add(), c.AddJoiner("--non-voter", "--trusted-proxies", "@cdn")
	plain.Start()
	edge.Start()
	c.WaitSettled()
	plain.Ctl("deny", badRange).OK()
	edge.WaitLog("missing or empty")
	edge.WantAnswer(badClient, allowed) // it is judged as the peer

	// The node that takes the call does not trust the list itself.
	writer := []string{"--token", newToken(t, plain, "ci", "writer")}
	forbidden := func(args ...string) {
		t.Helper()
		plain.Ctl(append(args, writer...)...).Want(exitFailed, "needs the admin role")
	}
	forbidden("list", "create", "cdn", "0.0.0.0/0")
	plain.Ctl("feed", "add", "cdn", p.URL, "--list", "cdn", "--action", "trust").OK()
	edge.WaitAnswer(badClient, denied)
	forbidden("list", "add", "cdn", "192.0.2.1")
	forbidden("feed", "refresh", "cdn", "--force")
	forbidden("apply", "--dry-run", "-f", saved(t, "sites.ipf", "list @cdn 192.0.2.1\n"))
	plain.Ctl(append([]string{"list", "create", "other"}, writer...)...).OK()
	wantStdout(t, plain.Ctl("list", "show"), "--trusted-proxies of 1 node")

	for _, n := range c.Nodes {
		n.Ctl("list", "add", "cdn", "192.0.2.1").OK()
		n.Ctl("apply", "-f", saved(t, "sites.ipf", "list @cdn 192.0.2.1\n")).OK()
		n.Ctl("list", "remove", "cdn", "192.0.2.1").OK()
		n.Ctl("feed", "refresh", "cdn", "--force").OK()
	}

	plain.Ctl("feed", "delete", "cdn").Want(0, "trusts nobody")
	edge.WaitAnswer(badClient, allowed)

	edge.Kill()
	forbidden("list", "delete", "cdn")
	plain.Ctl("cluster", "remove", edge.Name).OK()
	harness.Eventually(t, "the list to be an ordinary one", func() error {
		if r := plain.Ctl(append([]string{"list", "delete", "cdn"}, writer...)...); r.Code != 0 {
			return fmt.Errorf("%s", r)
		}
		return nil
	})
}

func TestFeedUpdate(t *testing.T) {
	t.Parallel()
	const amazon = `{"syncToken":"1","createDate":"2030-01-01-00-00-00","prefixes":[
		{"ip_prefix":"192.0.2.0/24","region":"r","service":"EC2"},{"ip_prefix":"203.0.113.0/24","region":"r","service":"AMAZON"},
		{"ip_prefix":"198.51.100.0/24","region":"r","service":"CLOUDFRONT"}]}`
	n, p := harness.StartNode(t), newPublisher(t, amazon)
	n.Ctl("policy", "set", "--default", "deny").OK()
	n.Ctl("feed", "add", "aws", p.URL, "--action", "allow", "--auth-header", "X-Key: secret").Want(0, "EC2")
	n.Ctl("feed", "refresh", "aws").Want(0, "EC2") // after a 304
	if status, err := n.Status(); err != nil || status.GetFormat() != 1 {
		t.Errorf("a warning has raised the format: %v, %v", status, err)
	}

	if r := n.Ctl("feed", "update", "aws", "--select", "service=CLOUDFRONT").Want(0, "format to 2"); strings.Contains(r.Stderr, "EC2") {
		t.Errorf("want no warning in %s", r)
	}
	n.WantAnswer("192.0.2.1", denied)
	n.WantAnswer("198.51.100.1", allowed)

	n.Ctl("feed", "add", "typo", p.URL, "--list", "all", "--select", "service=EC3").Want(0, "no record matches")
	n.Ctl("feed", "update", "typo", "--select", "").Want(0, "EC2")
	n.Ctl("feed", "delete", "typo").OK()

	requests := p.requests.Load()
	n.Ctl("feed", "update", "aws", "--every", "2d").OK()
	if s := onlyFeed(t, n); p.requests.Load() != requests || s.GetNextAt().AsTime().Sub(s.GetTriedAt().AsTime()) != 48*time.Hour {
		t.Errorf("want a new schedule and no download: %v", s)
	}
	n.Ctl("feed", "update", "aws", "--url", "http://127.0.0.1:1/").Want(exitInvalid, "auth header")

	n.Ctl("rule", "delete", "--source", "feed:aws").OK()
	if s := onlyFeed(t, n); s.GetState() != "stale" || s.GetPrefixes() != 0 || !strings.Contains(s.GetError(), "deleted") {
		t.Errorf("a feed without its rules shows as %v", s)
	}
	n.Ctl("feed", "refresh", "aws").OK()

	// The entries move with the feed, even if it cannot be downloaded.
	p.answer(http.NotFound)
	n.Ctl("feed", "update", "aws", "--list", "aws").Want(0, "404")
	wantStdout(t, n.Ctl("list", "show", "aws"), "198.51.100.0/24")
	wantStdout(t, n.Ctl("rule", "list"), "No rules.")
	n.Ctl("feed", "update", "aws", "--action", "trust").Want(0, "keeps its 1 prefix")
	n.Ctl("feed", "update", "aws", "--global").Want(exitInvalid, "--action")
	n.Ctl("list", "delete", "aws").Want(exitFailed, `filled by feed "aws"`)
	n.Ctl("list", "remove", "aws", "198.51.100.0/24").Want(exitInvalid, "would come back")
}

func TestASNTableFromLastMonthsURL(t *testing.T) {
	t.Parallel()
	n, p := harness.StartNode(t), newPublisher(t, "")
	p.answer(func(w http.ResponseWriter, r *http.Request) {
		now := time.Now().UTC()
		if r.URL.Path == now.AddDate(0, 0, -now.Day()).Format("/asn-2006-01.tsv") {
			file(asnTable)(w, r)
		} else {
			http.NotFound(w, r)
		}
	})
	drop := newPublisher(t, `{"asn":64500,"rir":"ripencc","domain":"example.net","cc":"NL","asname":"X"}`+"\n"+`{"type":"metadata","timestamp":1,"records":1}`+"\n")
	n.Ctl("feed", "add", "drop", drop.URL).Want(0, "ipfctl asn load")
	n.Ctl("asn", "load", p.URL+"/asn-{YYYY}-{MM}.tsv", "--every", "7d").OK()
	wantStdout(t, n.Ctl("asn", "status"), "/asn-{YYYY}-{MM}.tsv", "7d")
	n.Ctl("feed", "refresh", "drop").OK()
	n.WantAnswer("192.0.2.1", denied)
	n.WantAnswer("198.51.100.1", allowed)
}
