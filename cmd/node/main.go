// Command node is ipf-node: one member of an ipf cluster, with its filter.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/ipf-cluster/ipf/internal/node"
)

func main() {
	signal.Ignore(syscall.SIGHUP) // unless it is to reopen the access log
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	go node.PaceGC()
	os.Exit(node.Main(ctx, os.Args[1:], os.Stdout, os.Stderr))
}
