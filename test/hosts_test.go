package test

import (
	"errors"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/ipf-cluster/ipf/test/harness"
)

// A nameServer on loopback gives every name the same answer.
type nameServer struct {
	addr    string
	records atomic.Pointer[string] // addresses, and A! or AAAA! for a failure of that type
	queries atomic.Int32
}

func newNameServer(t *testing.T, records string) *nameServer {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	s := &nameServer{addr: conn.LocalAddr().String()}
	s.records.Store(&records)
	go func() {
		for buf := make([]byte, 1500); ; {
			n, from, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			var m dnsmessage.Message
			if m.Unpack(buf[:n]) == nil && len(m.Questions) == 1 {
				s.answer(&m)
				packed, _ := m.Pack()
				_, _ = conn.WriteTo(packed, from)
			}
		}
	}()
	return s
}

func (s *nameServer) answer(m *dnsmessage.Message) {
	s.queries.Add(1)
	q := m.Questions[0]
	m.Response, m.RecursionAvailable = true, true
	for record := range strings.FieldsSeq(*s.records.Load()) {
		header := dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}
		switch addr, _ := netip.ParseAddr(record); {
		case "Type"+record == q.Type.String()+"!":
			m.RCode = dnsmessage.RCodeServerFailure
		case addr.Is4() && q.Type == dnsmessage.TypeA:
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: addr.As4()}})
		case addr.Is6() && q.Type == dnsmessage.TypeAAAA:
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AAAAResource{AAAA: addr.As16()}})
		}
	}
}

func TestHostNamesFollowDNS(t *testing.T) {
	t.Parallel()
	dns := newNameServer(t, "192.0.2.1 2001:db8:1::1")
	c := harness.StartCluster(t, 3, "--resolver", dns.addr, "--resolve-every", "1s", "--resolve-keep", "1h")
	n := c.Follower()
	n.Ctl("policy", "set", "--default", "deny").OK()
	wantStdout(t, n.Ctl("list", "create", "home", "Home.example.net/64"), "home.example.net is 192.0.2.1 2001:db8:1::1")
	n.Ctl("allow", "@home").OK()
	c.WaitAnswer("192.0.2.1", allowed)
	c.WaitAnswer("2001:db8:1::77", allowed)
	wantStdout(t, n.Ctl("check", "192.0.2.1"), "@home, which has the member home.example.net/64")

	index, queries := appliedIndex(c), dns.queries.Load()
	waitFor(t, "two more rounds", func() bool { return dns.queries.Load() > queries+4 })
	if now := appliedIndex(c); now != index {
		t.Errorf("the same answers took the log from %d to %d", index, now)
	}

	// A new leader carries on, and one family's failure keeps only that family.
	c.Leader().Kill()
	dns.records.Store(new("192.0.2.2 AAAA!"))
	c.WaitAnswer("192.0.2.2", allowed)
	n.WantAnswer("192.0.2.1", denied)
	n.WantAnswer("2001:db8:1::77", allowed)
	wantStdout(t, n.Ctl("list", "show", "home"), "stale since", "keeping 192.0.2.2 2001:db8:1::1")
}

func TestFailedLookupsKeepAddressesForAWhile(t *testing.T) {
	t.Parallel()
	dns := newNameServer(t, "192.0.2.1")
	n := harness.StartNode(t, "--resolver", dns.addr, "--resolve-every", "1s")
	n.Ctl("list", "create", "home", "home.example.net").OK()
	n.Ctl("deny", "@home").OK()
	dns.records.Store(new("0.0.0.0"))
	n.WaitLog("the name has no address")
	waitFor(t, "the name to be stale", func() bool { return strings.Contains(n.Ctl("list", "show").Stdout, "keeping 192.0.2.1") })
	n.WantAnswer("192.0.2.1", denied)

	n.Stop()
	n.Restart("--resolve-keep", "1s")
	n.WaitAnswer("192.0.2.1", allowed)
	dns.records.Store(new("192.0.2.1"))
	n.WaitAnswer("192.0.2.1", denied)
}

func waitFor(t *testing.T, what string, done func() bool) {
	t.Helper()
	harness.Eventually(t, what, func() error {
		if !done() {
			return errors.New("not yet")
		}
		return nil
	})
}
