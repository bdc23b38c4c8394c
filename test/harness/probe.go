package harness

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

// An Answer is an HTTP response, or why there was none.
type Answer struct {
	Status int // 0 if there was no response
	Header http.Header
	Body   string
	Err    error
}

func (a Answer) String() string {
	if a.Err != nil {
		return a.Err.Error()
	}
	return fmt.Sprintf("%d %.200q", a.Status, a.Body)
}

func (a Answer) want(status int) error {
	if a.Err != nil || a.Status != status {
		return fmt.Errorf("got %s, want %d", a, status)
	}
	return nil
}

// web takes a new connection each time, so none outlives the node that it leads to.
var web = &http.Client{
	Timeout:       Patience,
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// Get requests a URL with headers given as name, value, name, value; Host may be
// one of them. Any goroutine may call it.
func Get(ctx context.Context, url string, headers ...string) Answer {
	return get(ctx, web, url, headers)
}

func get(ctx context.Context, client *http.Client, url string, headers []string) Answer {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return Answer{Err: err}
	}
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Add(pair[0], pair[1])
	}
	req.Host = req.Header.Get("Host")
	resp, err := client.Do(req)
	if err != nil {
		return Answer{Err: err}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return Answer{Status: resp.StatusCode, Header: resp.Header, Body: string(body), Err: err}
}

// Get is [Get] for a path on one of the node's listeners.
func (n *Node) Get(l Listener, path string, headers ...string) Answer {
	client := *web
	client.Transport = &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, addr string) (net.Conn, error) { return n.connect(ctx, addr) },
	}
	return get(n.t.Context(), &client, n.URL(l, path), headers)
}

// Probe requests / from the proxy for a client with that address, as a trusted
// proxy on loopback would. Any goroutine may call it.
func (n *Node) Probe(client string, headers ...string) Answer {
	return n.Get(Proxy, "/", append([]string{"X-Forwarded-For", client}, headers...)...)
}

// WantAnswer requires the proxy to answer a client with status, at the first try.
func (n *Node) WantAnswer(client string, status int, headers ...string) {
	n.t.Helper()
	if err := n.Probe(client, headers...).want(status); err != nil {
		n.t.Fatalf("%s, for client %s: %v", n.Name, client, err)
	}
}

// WaitAnswer waits until the proxy answers a client with status.
func (n *Node) WaitAnswer(client string, status int, headers ...string) {
	n.t.Helper()
	n.eventually("to answer "+client, func() error { return n.Probe(client, headers...).want(status) })
}

// watchInterval is the pause between a watch's probes.
const watchInterval = 2 * time.Millisecond

// Watch probes the proxy for a client over and over, whether the node is up or
// not, so a watch that begins before the node sees its first answers. The function
// returned probes once more, and gives the statuses seen with repeats left out.
func (n *Node) Watch(client string) (stop func() []int) {
	var seen []int
	probe := func() {
		if a := n.Probe(client); a.Status != 0 {
			seen = slices.Compact(append(seen, a.Status))
		}
	}
	ctx, cancel := context.WithCancel(n.t.Context())
	var watching sync.WaitGroup
	watching.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(watchInterval) {
			probe()
		}
	})
	n.t.Cleanup(watching.Wait)
	return func() []int {
		cancel()
		watching.Wait()
		probe()
		return seen
	}
}
