// Command demo runs three nodes and a sample backend on 127.0.0.1 until it is
// interrupted. It expects ipf-node beside it; "make demo" sees to that.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
)

const nodes = 3

// port returns the usual port for the first node, 100 more for the second, and so on.
func port(usual, node int) string { return strconv.Itoa(usual + 100*node) }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	dir, err := os.MkdirTemp("", "ipf-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	backend, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer backend.Close()
	go func() { _ = http.Serve(backend, http.HandlerFunc(greet)) }() // ends when the listener closes

	token := auth.NewSecret()
	tokenFile := filepath.Join(dir, "admin.token")
	if err := os.WriteFile(tokenFile, []byte(token+"\n"), 0o600); err != nil {
		return err
	}
	env := []string{"IPF_CLUSTER_SECRET=" + rand.Text(), "IPF_ADMIN_TOKEN=" + token}

	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	exited := make(chan struct{}, nodes)
	var pids []int
	for i := range nodes {
		cmd := nodeCommand(ctx, i, dir, backend.Addr().String(), env)
		if err := cmd.Start(); err != nil {
			return err
		}
		pids = append(pids, cmd.Process.Pid)
		running.Go(func() {
			_ = cmd.Wait() // the node has said why
			exited <- struct{}{}
		})
	}
	if err := awaitReady(ctx, exited); err != nil {
		return err
	}
	printTour(tokenFile, pids)
	<-ctx.Done()
	return nil
}

func greet(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	fmt.Fprintf(w, "Hello, %s. This is the sample backend.\n", r.Header.Get("X-Real-IP"))
}

func nodeCommand(ctx context.Context, i int, dir, upstream string, env []string) *exec.Cmd {
	name := "node" + strconv.Itoa(i+1)
	cmd := exec.CommandContext(ctx, besideSelf("ipf-node"),
		"--name", name, "--data-dir", filepath.Join(dir, name), "--upstream", upstream, "--log-level", "error",
		"--proxy-addr", port(7080, i), "--check-addr", port(7081, i), "--admin-addr", port(7090, i), "--grpc-addr", port(7091, i),
		"--cluster-addr", port(7092, i), "--gossip-addr", port(7093, i),
		"--join", "127.0.0.1:7093", "--bootstrap-expect", strconv.Itoa(nodes))
	cmd.Env, cmd.Stderr = env, os.Stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

func besideSelf(program string) string { return filepath.Join(filepath.Dir(os.Args[0]), program) }

func awaitReady(ctx context.Context, exited <-chan struct{}) error {
	client := http.Client{Timeout: time.Second}
	deadline := time.After(30 * time.Second)
	for i := 0; i < nodes; {
		select {
		case <-time.After(100 * time.Millisecond):
		case <-exited:
			return errors.New("a node did not start")
		case <-deadline:
			return errors.New("the nodes did not form a cluster within 30 seconds")
		case <-ctx.Done():
			return ctx.Err()
		}
		if resp, err := client.Get("http://127.0.0.1:" + port(7090, i) + "/readyz"); err == nil {
			resp.Body.Close()
			if resp.StatusCode == http.StatusOK {
				i++
			}
		}
	}
	return nil
}

func printTour(tokenFile string, pids []int) {
	fmt.Printf(`
Three nodes are filtering on ports 7080, 7180 and 7280. In another terminal:

  export IPF_TOKEN_FILE=%s IPF_ADDR=127.0.0.1:7091,127.0.0.1:7191,127.0.0.1:7291
  %s cluster status
  %[2]s deny 203.0.113.0/24 --reason "demo"
  for port in 7080 7180 7280; do curl -w '\n' -H 'X-Forwarded-For: 203.0.113.7' 127.0.0.1:$port; done

Watch it in the console at http://127.0.0.1:7290/, with the token in %[1]s.

Then break the cluster, and see that node3 still refuses the address:

  kill -9 %[3]d %[4]d
  curl -H 'X-Forwarded-For: 203.0.113.7' 127.0.0.1:7280

Ctrl-C stops the demo and deletes its data.
`, tokenFile, besideSelf("ipfctl"), pids[0], pids[1])
}
