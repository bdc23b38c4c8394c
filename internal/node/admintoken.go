package node

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/cluster"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// tokenFile is where, in the data folder, a node keeps an admin token that it made.
const tokenFile = "admin.token"

func (c *config) tokenPath() string { return filepath.Join(c.cluster.DataDir, tokenFile) }

// firstToken returns the hash of the admin token that this node offers the cluster, or
// nil. A lone node that was given none generates one.
func (c *config) firstToken(initialized bool) (*auth.Hash, error) {
	secret := c.adminToken
	founding := !initialized && c.cluster.Expect > 0
	switch {
	case secret != "":
	case founding && c.cluster.Expect > 1:
		return nil, errs.Invalid.Errorf("founding a cluster needs IPF_ADMIN_TOKEN or --admin-token-file, of %d characters or more", auth.MinSecretLen)
	case founding || c.resetAdminToken:
		var err error
		if secret, err = loadOrMakeToken(c.tokenPath()); err != nil {
			return nil, err
		}
	default:
		return nil, nil
	}
	return new(auth.HashSecret(secret)), nil
}

func loadOrMakeToken(path string) (string, error) {
	if _, err := os.Stat(path); err == nil {
		secret, err := textfile.ReadSecret(path)
		if err != nil {
			return "", err
		}
		if err := auth.CheckSecret(secret); err != nil {
			return "", fmt.Errorf("%s: %w", path, err)
		}
		return secret, nil
	}
	secret := auth.NewSecret()
	return secret, textfile.WriteSecret(path, secret)
}

// reconcileToken runs once the node is ready. A token that was given but that
// the cluster does not know is put in place only on request: otherwise every
// restart would bring back one that had been revoked.
func (c *config) reconcileToken(ctx context.Context, node *cluster.Node, hash *auth.Hash) {
	if !c.resetAdminToken {
		if _, known := node.State().Tokens.Authenticate(c.adminToken); c.adminToken != "" && !known {
			c.log.Warn("ignoring the admin token given: it only sets a new cluster's first token; " +
				"to replace a lost one, start once with --reset-admin-token")
		}
		return
	}
	cmd := &ipfv1.Command{Key: []byte(rand.Text()), Change: &ipfv1.Command_ResetAdminToken{ResetAdminToken: hash[:]}}
	for {
		_, err := node.Propose(ctx, cmd)
		if err == nil {
			c.log.Warn("admin token reset; remove --reset-admin-token before the next start")
			return
		}
		c.log.Warn("could not reset the admin token; trying again", "error", err)
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return
		}
	}
}
