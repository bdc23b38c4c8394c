package cli

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// maxCAFile is several times the size of a system's whole bundle.
const maxCAFile = 4 << 20

// options are the global flags. Environment variables are read after parsing and are never
// a flag's default, so that help cannot show a token.
type options struct {
	addrs     []string
	token     string
	tokenFile string
	timeout   string
	output    string
	tls       bool
	caFile    string

	flags       *pflag.FlagSet // of the command that runs
	json        bool
	tokenOrigin string // where the token came from, if there is one
	needsRoot   bool   // to read the packaged node's token
}

func (o *options) register(root *cobra.Command) {
	f := root.PersistentFlags()
	f.StringArrayVar(&o.addrs, "addr", nil, "nodes to try, as `HOST[:PORT],...` (IPF_ADDR; default 127.0.0.1:"+client.DefaultPort+")")
	f.StringVar(&o.token, "token", "", "the `SECRET` of a token (IPF_TOKEN; default: a local node's admin token)")
	f.StringVar(&o.tokenFile, "token-file", "", "read the token from `FILE` (IPF_TOKEN_FILE)")
	f.StringVar(&o.timeout, "timeout", "10s", "the `DURATION` that each call may take, with its retries (IPF_TIMEOUT)")
	f.StringVarP(&o.output, "output", "o", "table", "the `FORMAT`: table or json (IPF_OUTPUT)")
	f.BoolVar(&o.tls, "tls", false, "connect with TLS (IPF_TLS)")
	f.StringVar(&o.caFile, "ca-file", "", "connect with TLS and trust the certificates in `FILE` (IPF_CA_FILE)")

	completeFlag(root, "output", oneOf("table", "json"))
	completeFlag(root, "token-file", anyFile)
	completeFlag(root, "ca-file", anyFile)
}

// load reads the options that matter before there is a connection.
func (o *options) load(flags *pflag.FlagSet) error {
	o.flags = flags
	format, origin := o.lookup("output", o.output)
	o.json = strings.EqualFold(format, "json")
	if !o.json && !strings.EqualFold(format, "table") {
		return errs.BadValue(origin, format, "want table or json")
	}
	return nil
}

// lookup returns a flag's value, or its variable's if only that is set, and
// which of the two it was.
func (o *options) lookup(flag, value string) (_, origin string) {
	variable := "IPF_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
	if v := getenv(variable); v != "" && !o.flags.Changed(flag) {
		return v, variable
	}
	return value, "--" + flag
}

// getenv trims the value, since a file of variables may have CRLF line ends.
func getenv(name string) string { return strings.TrimSpace(os.Getenv(name)) }

func (o *options) clientConfig() (cfg client.Config, err error) {
	addrs, origin := o.lookup("addr", strings.Join(o.addrs, ","))
	if addrs == "" && !o.flags.Changed("addr") {
		addrs = "127.0.0.1"
	}
	if cfg.Addrs, err = client.ParseAddrs(addrs); err != nil {
		return cfg, fmt.Errorf("%s: %w", origin, err)
	}
	timeout, origin := o.lookup("timeout", o.timeout)
	if cfg.Timeout, err = parse.Duration(timeout); err != nil {
		return cfg, fmt.Errorf("%s: %w", origin, err)
	}
	if cfg.TLS, err = o.tlsConfig(); err != nil {
		return cfg, err
	}
	if o.token, o.tokenOrigin, err = o.findToken(); err != nil {
		return cfg, err
	}
	if o.tokenOrigin != "" && o.token == "" {
		return cfg, fmt.Errorf("the token from %s is empty", o.tokenOrigin)
	}
	if strings.ContainsFunc(o.token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return cfg, fmt.Errorf("the token from %s holds a space or a character that is not ASCII: want only the secret", o.tokenOrigin)
	}
	cfg.Token = o.token
	return cfg, nil
}

// findToken returns the first token that it finds and its origin, or neither. The call is
// made even without one, since "the node is not running" is the more useful error.
func (o *options) findToken() (token, origin string, err error) {
	switch {
	case o.flags.Changed("token") && o.flags.Changed("token-file"):
		return "", "", errors.New("give --token or --token-file, not both")
	case o.flags.Changed("token"):
		return strings.TrimSpace(o.token), "--token", nil
	case o.flags.Changed("token-file"):
		return readToken("--token-file", o.tokenFile)
	}
	for _, variable := range []string{"IPF_TOKEN", "IPF_ADMIN_TOKEN"} {
		if token := getenv(variable); token != "" {
			return token, variable, nil
		}
		if path := getenv(variable + "_FILE"); path != "" {
			return readToken(variable+"_FILE", path)
		}
	}
	token, origin, err = readToken("the local node's token", adminTokenPath())
	// The package's token goes only to this host, never to an address that was typed.
	if addrs, _ := o.lookup("addr", strings.Join(o.addrs, ",")); addrs == "" && errors.Is(err, fs.ErrNotExist) {
		if token, origin, err = packagedToken(packagedSettings); errors.Is(err, fs.ErrPermission) {
			o.needsRoot = true
			return "", "", nil
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return "", "", nil
	}
	return token, origin, err
}

func readToken(what, path string) (token, origin string, err error) {
	if token, err = textfile.ReadSecret(path); err != nil {
		return "", "", fmt.Errorf("%s: %w", what, err)
	}
	return token, path, nil
}

// adminTokenPath is where a lone node keeps the token that it made.
func adminTokenPath() string {
	return filepath.Join(cmp.Or(getenv("IPF_DATA_DIR"), "ipf-data"), "admin.token")
}

// tlsConfig returns nil for plaintext.
func (o *options) tlsConfig() (*tls.Config, error) {
	text, origin := o.lookup("tls", strconv.FormatBool(o.tls))
	on, err := strconv.ParseBool(text)
	if err != nil {
		return nil, errs.BadValue(origin, text, "want true or false")
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	path, origin := o.lookup("ca-file", o.caFile)
	switchedOff := o.flags.Changed("tls") && !on
	switch {
	case switchedOff && o.flags.Changed("ca-file"):
		return nil, errors.New("--ca-file needs TLS, which --tls=false turns off")
	case o.flags.Changed("ca-file"), path != "" && !switchedOff:
		if cfg.RootCAs, err = readCertificates(path); err != nil {
			return nil, fmt.Errorf("%s: %w", origin, err)
		}
	case !on:
		return nil, nil
	}
	return cfg, nil
}

func readCertificates(path string) (*x509.CertPool, error) {
	data, err := readInput(path, nil, maxCAFile+1)
	if err != nil {
		return nil, err
	}
	if len(data) > maxCAFile {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, maxCAFile>>20)
	}
	pool := x509.NewCertPool()
	if text, err := textfile.Decode(data); err != nil || !pool.AppendCertsFromPEM([]byte(text)) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return pool, nil
}

// defaultTimeout replaces the timeout, unless the user has set one.
func (o *options) defaultTimeout(d time.Duration) {
	if _, origin := o.lookup("timeout", o.timeout); origin == "--timeout" && !o.flags.Changed("timeout") {
		o.timeout = parse.FormatDuration(d)
	}
}
