//go:build faults && linux

package faults

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// mountDisk gives a node a file system that can be frozen and is small enough to
// fill. Its image is in memory.
func (c *cluster) mountDisk(m *member) {
	const script = `mkfs.ext4 -q -b 4096 "$0" 256m && mount -o loop "$0" "$1" && rm "$0"`
	if out, err := exec.Command("/bin/sh", "-c", script, "/run/"+m.namespace+".img", m.Dir).CombinedOutput(); err != nil {
		c.t.Fatalf("making a disk: %v\n%s", err, out)
	}
	c.t.Cleanup(func() { _ = syscall.Unmount(m.Dir, syscall.MNT_DETACH) }) // if it fails, so does removing the folder
}

// hangDisk makes every write to a node's disk wait.
func (c *cluster) hangDisk(m *member) {
	// The shell thaws the disk also if the test dies. Nothing could kill the node until then.
	freezer := exec.Command("/bin/sh", "-c", `trap '' INT HUP; fsfreeze -f "$0" && read -r _; fsfreeze -u "$0"`, m.Dir)
	freezer.Stderr = os.Stderr
	hold, err := freezer.StdinPipe()
	c.must(errors.Join(err, freezer.Start()))
	defer func() {
		if err := errors.Join(hold.Close(), freezer.Wait()); err != nil {
			c.t.Errorf("fsfreeze: %v", err)
		}
	}()
	m.WaitStatus("a hung disk", func(s *ipfv1.GetClusterStatusResponse) bool { return strings.Contains(s.GetProblem(), "has hung") })
	c.carryOn(m)
	c.wantStale(m)
}

// fillDisk also restarts the node while its disk is full.
func (c *cluster) fillDisk(m *member) {
	filler, err := os.Create(filepath.Join(m.Dir, "filler"))
	c.must(err)
	block := make([]byte, 1<<20)
	// The log has free space of its own, which this uses up without changing anything.
	padding := &ipfv1.DeleteRulesRequest{IgnoreMissing: true, Filter: &ipfv1.RuleFilter{
		Prefixes: slices.Repeat([]string{"2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff"}, 10_000),
	}}
	harness.Eventually(c.t, m.Name+" to run out of space", func() (err error) {
		for err == nil { // again each time, since the node frees some
			_, err = filler.Write(block)
		}
		if !errors.Is(err, syscall.ENOSPC) {
			c.t.Fatal(err)
		}
		if strings.Contains(m.Member(c.statusFrom(m)).GetProblem(), "no space left") {
			return nil
		}
		c.call("a large entry", c.others(m), func(ctx context.Context, api ipfv1.ManagementServiceClient) error {
			_, err := api.DeleteRules(ctx, padding)
			return err
		})
		return errors.New("it reports no problem")
	})
	c.carryOn(m)
	m.kill()
	c.start(m)
	c.carryOn(m)
	c.must(errors.Join(filler.Close(), os.Remove(filler.Name())))
}
