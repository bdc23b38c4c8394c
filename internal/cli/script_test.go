package cli

import (
	"bufio"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/ipf-cluster/ipf/internal/node"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){
		"ipfctl": func() { os.Exit(Main(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) },
	})
}

// TestScripts runs testdata/*.txtar. Until a script starts a node, IPF_ADDR is
// $FROZEN, which accepts connections and never answers.
func TestScripts(t *testing.T) {
	clearEnv(t)
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			l, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				return err
			}
			env.Defer(func() { _ = l.Close() })
			env.Setenv("FROZEN", l.Addr().String())
			env.Setenv("IPF_ADDR", l.Addr().String())
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			env.Values[stoppersKey{}] = map[string]func(){}
			return nil
		},
		Condition: raceCondition,
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": exits, "start-node": startNode, "stop-node": stopNode, "eventually": eventually,
			"json": jsonAt, "unquoted": setUnquoted, "captured": setCaptured, "hosts": setHosts, "certificate": writeCertificate,
			"save-for-windows": saveForWindows, "large-site": writeLargeSite, "refusing-ca": startRefusingCA,
		},
	})
}

// clearEnv keeps a developer's own settings from the nodes and commands that
// run in this process.
func clearEnv(t *testing.T) {
	t.Helper()
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "IPF_") || name == "IP_FILTER_ENABLED" {
			if err := os.Unsetenv(name); err != nil {
				t.Fatal(err)
			}
		}
	}
}

// exits CODE ARG... runs ipfctl and wants that exit code, with errors only on stderr.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec("ipfctl", args[1:]...)
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
	if exit.ExitCode() != exitDenied && ts.ReadFile("stdout") != "" {
		ts.Fatalf("a failure wrote to stdout")
	}
}

// eventually TEXT ARG... runs ipfctl until its output holds TEXT.
func eventually(ts *testscript.TestScript, _ bool, args []string) {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if ts.Exec("ipfctl", args[1:]...) == nil && strings.Contains(ts.ReadFile("stdout"), args[0]) {
			return
		}
	}
	ts.Fatalf("never saw %q", args[0])
}

// stoppersKey finds the functions that stop a script's nodes, by name.
type stoppersKey struct{}

// start-node NAME FLAG... runs a node with its data in ./NAME, and sets IPF_ADDR,
// $NAME_grpc and $NAME_gossip. It returns once the node is ready.
func startNode(ts *testscript.TestScript, _ bool, args []string) {
	name := args[0]
	flags := append([]string{
		"--name", name, "--data-dir", ts.MkAbs(name), "--log-format", "json", "--election-timeout", "300ms",
		"--grpc-addr", "0", "--cluster-addr", "0", "--gossip-addr", "0", "--proxy-addr", "off", "--admin-addr", "off",
		"--check-addr", "off",
	}, args[1:]...)
	ctx, cancel := context.WithCancel(context.Background())
	log, logTo := io.Pipe()
	var running sync.WaitGroup
	running.Go(func() {
		logTo.CloseWithError(fmt.Errorf("the node exited with %d", node.Main(ctx, flags, io.Discard, logTo)))
	})
	stop := func() {
		cancel()
		_ = log.Close()
		running.Wait()
	}
	ts.Defer(stop)
	ts.Value(stoppersKey{}).(map[string]func())[name] = stop
	defer time.AfterFunc(time.Minute, cancel).Stop()

	lines := bufio.NewScanner(log)
	for lines.Scan() {
		ts.Logf("%s", lines.Text())
		var line struct{ Msg, GRPC, Gossip string }
		_ = json.Unmarshal(lines.Bytes(), &line) // a fatal error is plain text
		switch line.Msg {
		case "listening":
			ts.Setenv("IPF_ADDR", line.GRPC)
			ts.Setenv(name+"_grpc", line.GRPC)
			ts.Setenv(name+"_gossip", line.Gossip)
		case "ready":
			running.Go(func() { _, _ = io.Copy(io.Discard, log) })
			return
		}
	}
	ts.Fatalf("%v", lines.Err())
}

// stop-node NAME stops a node and waits for it.
func stopNode(ts *testscript.TestScript, _ bool, args []string) {
	ts.Value(stoppersKey{}).(map[string]func())[args[0]]()
}

// json PATH VALUE... wants stdout to be one JSON document with each VALUE at its
// PATH, such as rules.0.id. The step # is an array's length.
func jsonAt(ts *testscript.TestScript, _ bool, args []string) {
	var doc any
	ts.Check(json.Unmarshal([]byte(ts.ReadFile("stdout")), &doc))
	for ; len(args) > 0; args = args[2:] {
		at := doc
		for step := range strings.SplitSeq(args[0], ".") {
			found := false
			switch v := at.(type) {
			case map[string]any:
				at, found = v[step]
			case []any:
				if i, err := strconv.Atoi(step); err == nil && i < len(v) {
					at, found = v[i], true
				} else {
					at, found = len(v), step == "#"
				}
			}
			if !found {
				ts.Fatalf("%s: there is no %s", args[0], step)
			}
		}
		var want any
		ts.Check(json.Unmarshal([]byte(args[1]), &want))
		gotText, err1 := json.Marshal(at)
		wantText, err2 := json.Marshal(want)
		ts.Check(cmp.Or(err1, err2))
		if string(gotText) != string(wantText) {
			ts.Fatalf("%s is %s, want %s", args[0], gotText, wantText)
		}
	}
}

// unquoted VARIABLE TEXT sets a variable to text with Go's escapes.
func setUnquoted(ts *testscript.TestScript, _ bool, args []string) {
	text, err := strconv.Unquote(`"` + args[1] + `"`)
	ts.Check(err)
	ts.Setenv(args[0], text)
}

// captured VARIABLE REGEXP sets a variable to the first group of a match in stdout.
func setCaptured(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("no match for %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}

// hosts VARIABLE N sets a variable to N addresses, separated by commas.
func setHosts(ts *testscript.TestScript, _ bool, args []string) {
	n, err := strconv.Atoi(args[1])
	ts.Check(err)
	hosts := make([]string, n)
	for i := range hosts {
		hosts[i] = fmt.Sprintf("10.0.%d.%d", i/256, i%256)
	}
	ts.Setenv(args[0], strings.Join(hosts, ","))
}

// certificate CERT KEY writes httptest's self-signed certificate for 127.0.0.1.
func writeCertificate(ts *testscript.TestScript, _ bool, args []string) {
	s := httptest.NewTLSServer(nil)
	s.Close()
	key, err := x509.MarshalPKCS8PrivateKey(s.TLS.Certificates[0].PrivateKey)
	ts.Check(err)
	for i, block := range []*pem.Block{{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}, {Type: "PRIVATE KEY", Bytes: key}} {
		ts.Check(os.WriteFile(ts.MkAbs(args[i]), pem.EncodeToMemory(block), 0o600))
	}
}

// refusing-ca FILE runs an ACME CA that refuses everything, sets $CA to its URL, and writes its certificate.
func startRefusingCA(ts *testscript.TestScript, _ bool, args []string) {
	s := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/problem+json")
		w.WriteHeader(http.StatusForbidden)
		_, _ = io.WriteString(w, `{"type":"urn:ietf:params:acme:error:unauthorized","detail":"closed today"}`)
	}))
	ts.Defer(s.Close)
	ts.Setenv("CA", s.URL)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}), 0o600))
}
