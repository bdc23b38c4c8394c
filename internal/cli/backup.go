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

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

func (p *program) backupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the cluster's whole state",
		Long: `Save the cluster's whole state to FILE, or with - to standard output. Nothing is
written until all of it has arrived and been checked. It needs no quorum, and
warns if it had none.

The file holds hashes of tokens and passwords, and feeds' credentials in the
clear, so only its owner may read it.`,
		Example:           "  ipfctl backup ipf.backup\n  ipfctl backup - | gzip > ipf.backup.gz",
		Args:              exactArgs("the file to write, or -"),
		ValidArgsFunction: firstArg(anyFile),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "-" {
				return p.backupToStdout(cmd.Context())
			}
			return p.backupToFile(cmd.Context(), args[0])
		},
	}
}

func (p *program) backupToFile(ctx context.Context, path string) error {
	s, err := privateSpoolBeside(path)
	if err != nil {
		return err
	}
	defer s.discard()
	head, err := p.fetchBackup(ctx, s)
	if err == nil {
		err = s.replace()
	}
	if err != nil {
		return err
	}
	return p.print(head, func() { p.printLine("Wrote %s: %s.", path, describeBackup(head.GetInfo())) })
}

func (p *program) backupToStdout(ctx context.Context) error {
	if p.terminal {
		return usagef("a backup is not text; name a file, or redirect the output")
	}
	s := new(spool)
	defer s.discard()
	head, err := p.fetchBackup(ctx, s)
	if err != nil {
		return err
	}
	if _, err := io.Copy(p.stdout, s.reader()); err != nil {
		return fmt.Errorf("cannot write the output: %w", err)
	}
	defer p.printNotes(nil, head.GetStale())
	return p.flush()
}

// fetchBackup fills s with a backup that it has read back, and returns the first response.
func (p *program) fetchBackup(ctx context.Context, s *spool) (*ipfv1.BackupResponse, error) {
	head, err := downloadTo(ctx, p, s, "backup", api.Backup, &ipfv1.BackupRequest{}, (*ipfv1.BackupResponse).GetData)
	if err != nil {
		return nil, err
	}
	switch _, err := fsm.Restore(s.reader()); {
	case errors.Is(err, errs.ErrNewerFormat):
		return nil, errors.New("the node's backup is too new for this ipfctl to check; upgrade ipfctl")
	case err != nil:
		return nil, fmt.Errorf("the backup did not arrive whole (%w); nothing was written", err)
	case s.size >= fsm.MaxCommandSize:
		p.printStderr(fmt.Sprintf("warning: the backup is larger than the %d MiB that restore takes; keep a copy of a stopped node's data folder too", fsm.MaxCommandSize>>20))
	}
	return head, nil
}

func describeBackup(info *ipfv1.BackupInfo) string {
	return fmt.Sprintf("%s, %s and %s from cluster %s at index %d",
		count(info.GetRules(), "rule"), count(info.GetApps(), "application"), count(info.GetFeeds(), "feed"), info.GetClusterId(), info.GetIndex())
}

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
		Args:              exactArgs("the backup's file, or -"),
		ValidArgsFunction: firstArg(anyFile),
		Annotations:       map[string]string{verifyCommandKey: "ipfctl rule list"},
	}
	yes := cmd.Flags().Bool("yes", false, "go ahead and replace the cluster's content")
	dryRun := cmd.Flags().Bool("dry-run", false, "check the backup and say what it would replace")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		data, err := readBackup(cmd.InOrStdin(), args[0])
		if err != nil {
			return err
		}
		checkOnly := *dryRun || !*yes
		resp, err := p.uploadBackup(ctx, data, checkOnly)
		if err != nil {
			return err
		}
		if !checkOnly {
			return p.print(resp, func() { p.printLine("Restored %s.", describeBackup(resp.GetInfo())) })
		}

		now, err := call(ctx, p, api.GetClusterStatus, &ipfv1.GetClusterStatusRequest{})
		if err != nil {
			return err
		}
		plan := fmt.Sprintf("would replace all that cluster %s holds (%s) with %s", now.GetClusterId(), count(now.GetRuleCount(), "rule"), describeBackup(resp.GetInfo()))
		if *dryRun {
			return p.print(resp, func() { p.printLine("Dry run: this %s. Nothing was changed.", plan) })
		}
		p.printNotes(resp.GetNotes(), false)
		return errs.Invalid.Errorf("this %s; add --yes to go ahead", plan)
	}
	return cmd
}

func readBackup(in io.Reader, path string) ([]byte, error) {
	data, err := readInput(path, in, fsm.MaxCommandSize)
	if e, ok := errors.AsType[*os.PathError](err); ok && e.Op == "open" {
		err = e.Err // the message below names the file
	}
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

func (p *program) uploadBackup(ctx context.Context, data []byte, dryRun bool) (*ipfv1.RestoreResponse, error) {
	id := rand.Text()
	var messages []*ipfv1.RestoreRequest
	for part := range slices.Chunk(data, restorePartSize) {
		messages = append(messages, &ipfv1.RestoreRequest{RequestId: id, DryRun: dryRun, Data: part})
	}
	return upload(ctx, p, restoreTimeout, !dryRun, api.Restore, messages)
}
