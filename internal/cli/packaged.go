package cli

import (
	"cmp"
	"fmt"
	"path/filepath"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

// Where the Debian package and the systemd unit keep a node's settings and data.
const (
	packagedSettings = "/etc/ipf/ipf-node.env"
	packagedDataDir  = "/var/lib/ipf"
)

// packagedToken returns the admin token of the node that a settings file describes.
func packagedToken(settings string) (token, origin string, err error) {
	vars, _, err := textfile.ReadVariables(settings) // systemd skips bad lines too
	if err != nil {
		return "", "", fmt.Errorf("the local node's settings: %w", err)
	}
	if token := vars["IPF_ADMIN_TOKEN"]; token != "" {
		return token, settings, nil
	}
	made := filepath.Join(cmp.Or(vars["IPF_DATA_DIR"], packagedDataDir), "admin.token")
	return readToken("the local node's token", cmp.Or(vars["IPF_ADMIN_TOKEN_FILE"], made))
}
