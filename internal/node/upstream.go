package node

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/ipf-cluster/ipf/internal/format/textfile"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// resolveUpstream checks --upstream and the flags that say how to speak to it.
func (f *flags) resolveUpstream(c *config) (err error) {
	if c.filter.Upstream, err = netaddr.ParseUpstream(f.upstream); err != nil {
		return fmt.Errorf("--upstream: %w", err)
	}
	values := map[string]string{}
	for name, value := range f.upstreamSettings {
		values[name] = *value
	}
	if path := values["upstream-ca"]; path != "" {
		if values["upstream-ca"], err = readCA(path); err != nil {
			return fmt.Errorf("--upstream-ca: %w", err)
		}
	}
	if values, err = policy.ParseUpstreamSettings(values); err != nil {
		return err
	}
	p, _ := new(policy.Policy).With(values) // they have just been checked
	switch c.filter.Transport = p.Transport; {
	case p.Transport.SetsTLS() && !strings.HasPrefix(c.filter.Upstream, "https://"):
		return errors.New("--upstream-ca, --upstream-verify and --upstream-server-name need an --upstream that starts with https://")
	case len(p.Transport.Upgrades) > 0 && c.filter.Upstream == "":
		return errors.New("--upstream-upgrades needs --upstream; an application's upstream has its own setting")
	case p.Transport.Verify == policy.VerifyOff:
		c.log.Warn("the certificate of --upstream is not checked, so anyone on the way can read and change its traffic; prefer --upstream-ca")
	}
	return nil
}

func readCA(path string) (string, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	text, err := textfile.Decode(data)
	if err == nil && strings.TrimSpace(text) == "" {
		err = fmt.Errorf("%s is empty", path)
	}
	return text, err
}
