package cli

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	restorePartSize = 1 << 20
	// restoreTimeout is for sending and replicating the largest backup.
	restoreTimeout = 10 * time.Minute
)

func (p *program) restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Replace the cluster's content with a backup",
		Long: `Replace all rules, applications, policies, feeds and the country table with those
of a backup, on every node and in one step. - is standard input.

The cluster keeps its members and its tokens. A backup of another cluster also
brings its tokens, but for those whose names are taken.`,
		Example:           "  ipfctl restore ipf.backup --dry-run\n  ipfctl restore ipf.backup --yes",
		Args:              exactly("the backup's file, or -"),
		ValidArgsFunction: firstArg(anyFile),
		Annotations:       map[string]string{lookWithKey: "ipfctl rule list"},
	}
	yes := cmd.Flags().Bool("yes", false, "go ahead and replace the cluster's content")
	dryRun := cmd.Flags().Bool("dry-run", false, "check the backup and say what it would replace")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		data, err := readBackup(cmd.InOrStdin(), args[0])
		if err != nil {
			return err
		}
		rehearse := *dryRun || !*yes
		resp, err := p.uploadBackup(ctx, data, rehearse)
		if err != nil {
			return err
		}
		if !rehearse {
			return p.print(resp, func() { p.say("Restored %s.", describeBackup(resp.GetInfo())) })
		}

		now, err := call(ctx, p, api.GetClusterStatus, &ipfv1.GetClusterStatusRequest{})
		if err != nil {
			return err
		}
		plan := fmt.Sprintf("would replace all that cluster %s holds (%s) with %s", now.GetClusterId(), count(now.GetRuleCount(), "rule"), describeBackup(resp.GetInfo()))
		if *dryRun {
			return p.print(resp, func() { p.say("Dry run: this %s. Nothing was changed.", plan) })
		}
		for _, note := range resp.GetNotes() {
			p.tell("note: " + note)
		}
		return errs.Invalid.Errorf("this %s; add --yes to go ahead", plan)
	}
	return cmd
}

func readBackup(in io.Reader, path string) ([]byte, error) {
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, errs.BadValue("file", path, errors.Unwrap(err).Error())
		}
		defer f.Close()
		in = f
	}
	data, err := io.ReadAll(io.LimitReader(in, fsm.MaxCommandSize))
	switch {
	case err != nil:
		return nil, errs.BadValue("file", path, err.Error())
	case len(data) == 0:
		return nil, errs.BadValue("file", path, "it is empty")
	case len(data) == fsm.MaxCommandSize:
		return nil, errs.BadValue("file", path, fmt.Sprintf("a backup must be smaller than %d MiB", fsm.MaxCommandSize>>20))
	case bytes.HasPrefix(data, []byte("\x1f\x8b")):
		return nil, errs.BadValue("file", path, "it is compressed; unpack it with gunzip")
	}
	return data, nil
}

func (p *program) uploadBackup(ctx context.Context, data []byte, dryRun bool) (resp *ipfv1.RestoreResponse, _ error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, restoreTimeout)
	defer cancel()
	id := rand.Text()
	err = c.Stream(ctx, !dryRun, func(ctx context.Context, _ *client.Watchdog) error {
		stream, err := c.Restore(ctx)
		if err != nil {
			return err
		}
		for part := range slices.Chunk(data, restorePartSize) {
			if stream.Send(&ipfv1.RestoreRequest{RequestId: id, DryRun: dryRun, Data: part}) != nil {
				break // the answer says why
			}
		}
		resp, err = stream.CloseAndRecv()
		return err
	})
	if err == nil && !dryRun {
		c.NoteWrite()
	}
	return resp, err
}
