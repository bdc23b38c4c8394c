package node

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/ipf-cluster/ipf/internal/auth/managementca"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
)

// packagedSettings is where the Debian package and the systemd unit keep a node's settings.
const packagedSettings = "/etc/ipf/ipf-node.env"

// printCA is "ipf-node ca". It needs only the secret, not a node that runs.
func printCA(f *flags, stdout, stderr io.Writer) int {
	secret, err := f.clusterSecret()
	if err == nil && secret == "" && f.envFile == "" {
		secret, err = packagedSecret(packagedSettings)
	}
	if err == nil && secret == "" {
		err = errors.New("ca needs the cluster's secret: set IPF_CLUSTER_SECRET, or give --cluster-secret-file or --env-file")
	}
	if err != nil {
		return fail(stderr, exitInvalid, err)
	}
	ca, err := managementca.New(secret)
	if err == nil {
		_, err = stdout.Write(ca.PEM())
	}
	if err != nil {
		return fail(stderr, exitFailed, err)
	}
	if f.managementCert != "" {
		fmt.Fprintln(stderr, "Note: a node with --management-cert does not use this CA. Give ipfctl the one that signed that certificate.")
	}
	return exitOK
}

// packagedSecret returns the cluster secret in a service's settings, or "" if it has none.
func packagedSecret(settings string) (string, error) {
	vars, _, err := textfile.ReadVariables(settings) // systemd skips bad lines too
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", nil
	case errors.Is(err, fs.ErrPermission):
		return "", fmt.Errorf("no cluster secret was given, and only root may read %s; use sudo", settings)
	case err != nil:
		return "", err
	}
	service := flags{clusterSecretFile: vars["IPF_CLUSTER_SECRET_FILE"], getenv: func(name string) string { return vars[name] }}
	return service.clusterSecret()
}
