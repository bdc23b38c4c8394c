package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ipf-cluster/ipf/internal/client"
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
		Args:              exactly("the file to write, or -"),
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
	return p.print(head, func() { p.say("Wrote %s: %s.", path, describeBackup(head.GetInfo())) })
}

// privateSpoolBeside is [spoolBeside] for a file that others can at no time open.
func privateSpoolBeside(path string) (s *spool, err error) {
	s = &spool{target: path}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		s.target = resolved
	}
	if old, err := os.Lstat(s.target); path == "" || (err == nil && !old.Mode().IsRegular()) {
		return nil, errs.BadValue("file", path, "want a regular file, or - for standard output")
	}
	if s.file, err = os.CreateTemp(filepath.Dir(s.target), ".ipfctl-*.tmp"); err != nil {
		return nil, errs.BadValue("file", path, "cannot create a file in its folder: "+errors.Unwrap(err).Error())
	}
	return s, nil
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
	if _, err := io.Copy(p.stdout, s.contents()); err != nil {
		return fmt.Errorf("cannot write the output: %w", err)
	}
	p.json = false // the backup stands in for the response
	return p.print(head, func() {})
}

// fetchBackup fills s with a backup that it has read back, and returns the first response.
func (p *program) fetchBackup(ctx context.Context, s *spool) (head *ipfv1.BackupResponse, err error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	startsLeft, size := 5, 0 // each start is progress to the client, which would go on for ever
	err = c.Stream(ctx, false, func(ctx context.Context, dog *client.Watchdog) error {
		if startsLeft == 0 {
			return errors.New("the backup broke off again and again; nothing was written")
		}
		stream, err := c.Backup(ctx, &ipfv1.BackupRequest{})
		for err == nil {
			dog.Expect()
			var part *ipfv1.BackupResponse
			if part, err = stream.Recv(); err != nil {
				break
			}
			dog.Heard()
			if part.GetInfo() != nil {
				head, size, startsLeft, err = part, 0, startsLeft-1, s.reset()
			} else {
				size, err = size+len(part.GetData()), s.write(part.GetData())
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	switch _, err := fsm.Restore(s.contents()); {
	case errors.Is(err, errs.ErrNewerFormat):
		return nil, errors.New("the node's backup is too new for this ipfctl to check; upgrade ipfctl")
	case err != nil:
		return nil, fmt.Errorf("the backup did not arrive whole (%w); nothing was written", err)
	case size >= fsm.MaxCommandSize:
		p.tell(fmt.Sprintf("warning: the backup is larger than the %d MiB that restore takes; keep a copy of a stopped node's data folder too", fsm.MaxCommandSize>>20))
	}
	return head, nil
}

// contents is [spool.reader], but may be called again.
func (s *spool) contents() io.Reader {
	if s.file == nil {
		return bytes.NewReader(s.memory.Bytes())
	}
	return s.reader()
}

func describeBackup(info *ipfv1.BackupInfo) string {
	return fmt.Sprintf("%s, %s and %s from cluster %s at index %d",
		count(info.GetRules(), "rule"), count(info.GetApps(), "application"), count(info.GetFeeds(), "feed"), info.GetClusterId(), info.GetIndex())
}
