package harness

import (
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
)

// Ctl is how to run ipfctl.
type Ctl struct {
	Dir     string // the working folder; if empty, a new one
	Env     Env
	Stdin   string
	Program string // if empty, this version's ipfctl
	// Launcher is a command that execs it, such as [Host.Launcher].
	Launcher []string
}

// A Result is what a run of ipfctl came to.
type Result struct {
	Stdout, Stderr string
	Code           int // -1 if it could not start or was killed

	t    testing.TB
	args []string
}

// Run runs ipfctl to its end. Once a node has started, any goroutine may call it.
func (c Ctl) Run(t testing.TB, args ...string) Result {
	t.Helper()
	line := slices.Concat(c.Launcher, []string{cmp.Or(c.Program, Binary(t, "ipfctl"))}, args)
	ctx, cancel := context.WithTimeout(t.Context(), 2*Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, line[0], line[1:]...)
	var stdout, stderr strings.Builder
	cmd.Dir, cmd.Env = c.Dir, c.Env.list()
	if c.Dir == "" {
		cmd.Dir = t.TempDir()
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(c.Stdin), &stdout, &stderr
	if err := run(cmd); cmd.ProcessState.ExitCode() < 0 {
		fmt.Fprintln(&stderr, err)
	}
	reportCrash(t, "ipfctl", stderr.String())
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: cmd.ProcessState.ExitCode(), t: t, args: args}
}

// Ctl runs ipfctl against this node, with its token and a timeout of [Patience].
// Flags override all three. Any goroutine may call it.
func (n *Node) Ctl(args ...string) Result {
	n.t.Helper()
	return Ctl{Dir: n.Dir, Env: ctlEnv(n.Addr(GRPC), n.Token), Launcher: n.hostLauncher()}.Run(n.t, args...)
}

// Ctl is [Node.Ctl] with the addresses of all nodes, running or not.
func (c *Cluster) Ctl(args ...string) Result {
	c.t.Helper()
	return Ctl{Env: ctlEnv(Addrs(GRPC, c.Nodes...), c.Token), Launcher: c.Nodes[0].hostLauncher()}.Run(c.t, args...)
}

func ctlEnv(addrs, token string) Env {
	env := Env{"IPF_ADDR": addrs, "IPF_TIMEOUT": Patience.String()}
	if token != "" {
		env["IPF_TOKEN"] = token
	}
	return env
}

func (r Result) String() string {
	return fmt.Sprintf("ipfctl %.300s: exit code %d\nstdout: %.4000s\nstderr: %.4000s", strings.Join(r.args, " "), r.Code, r.Stdout, r.Stderr)
}

// OK requires the exit code 0.
func (r Result) OK() Result {
	r.t.Helper()
	return r.Want(0)
}

// Want requires an exit code, and each of the texts in standard error.
func (r Result) Want(code int, inStderr ...string) Result {
	r.t.Helper()
	if r.Code != code {
		r.t.Fatalf("want exit code %d from %s", code, r)
	}
	for _, text := range inStderr {
		if !strings.Contains(r.Stderr, text) {
			r.t.Fatalf("want %q in the stderr of %s", text, r)
		}
	}
	return r
}

// Decode reads the output of "-o json" into the API's response.
func (r Result) Decode(response proto.Message) {
	r.t.Helper()
	if err := protojson.Unmarshal([]byte(r.Stdout), response); err != nil {
		r.t.Fatalf("%v in %s", err, r)
	}
}
