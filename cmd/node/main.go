// Command node is ipf-node: one member of an ipf cluster, with its filter.
package main

import (
	"context"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/ipf-cluster/ipf/internal/node"
)

// ballast keeps the collector from running many times a second while the heap is
// small. It is never touched, so it takes no memory itself.
var ballast = make([]byte, 32<<20)

func main() {
	signal.Ignore(syscall.SIGHUP) // unless it is to reopen the access log
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	code := node.Main(ctx, os.Args[1:], os.Stdout, os.Stderr)
	runtime.KeepAlive(ballast)
	os.Exit(code)
}
