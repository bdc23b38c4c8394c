package harness

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The bystanders are addresses of a network's World that no test denies.
const (
	Bystander  = "203.0.113.250"
	Bystander6 = "2001:db8:ffff::250"
)

// A Sink is a UDP port that tells whose packets reach it.
type Sink struct {
	// Via is the host that packets are sent to, and Port the port there. They differ from
	// the sink's own if it is behind a forwarded port.
	Via  *Host
	Port int

	network *Network
	conn    net.PacketConn
	sent    int
}

// NewSink opens a port on all addresses of a host, until the test ends.
func (w *Network) NewSink(h *Host, port int) *Sink {
	w.t.Helper()
	s := &Sink{Via: h, Port: port, network: w}
	s.check(inNamespace(h.ns, func() (err error) {
		s.conn, err = net.ListenPacket("udp", ":"+strconv.Itoa(port))
		return err
	}))
	w.t.Cleanup(func() { s.conn.Close() })
	return s
}

func (s *Sink) check(err error) {
	if err != nil {
		s.network.t.Helper()
		s.network.t.Fatal(err)
	}
}

// Send sends the sink a packet from an address of a host. Any goroutine may call it.
func (s *Sink) Send(h *Host, from, text string) error {
	to := s.Via.Addr
	if strings.Contains(from, ":") {
		to = s.Via.Addr6
	}
	conn, err := h.Dial(s.network.t.Context(), "udp", from, net.JoinHostPort(to, strconv.Itoa(s.Port)))
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Write([]byte(text))
	return err
}

// Received returns the packets that have arrived, ahead of one that it sends from the
// bystander of an address's family. So no time is spent waiting for those that were dropped.
func (s *Sink) Received(family string) (texts []string) {
	s.network.t.Helper()
	from, last := Bystander, s.nextText()
	if strings.Contains(family, ":") {
		from = Bystander6
	}
	s.check(s.Send(s.network.World, from, last))
	s.check(s.conn.SetReadDeadline(time.Now().Add(Patience)))
	for buf := make([]byte, 64); ; {
		n, _, err := s.conn.ReadFrom(buf)
		if err != nil {
			s.network.t.Fatalf("waited for a packet from the bystander %s, after %d others that may have filled the port: %v", from, len(texts), err)
		}
		if string(buf[:n]) == last {
			return texts
		}
		texts = append(texts, string(buf[:n]))
	}
}

func (s *Sink) nextText() string {
	s.sent++
	return strconv.Itoa(s.sent)
}

// Reaches sends one packet from an address of the World, and reports whether it arrived.
func (s *Sink) Reaches(from string) bool {
	s.network.t.Helper()
	return s.ReachesFrom(s.network.World, from)
}

// ReachesFrom is [Sink.Reaches] for an address of any host.
func (s *Sink) ReachesFrom(h *Host, from string) bool {
	s.network.t.Helper()
	text := s.nextText()
	s.check(s.Send(h, from, text))
	return slices.Contains(s.Received(from), text)
}
