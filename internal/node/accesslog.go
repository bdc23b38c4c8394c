package node

import (
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/ipf-cluster/ipf/internal/observe/accesslog"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

func (f *flags) resolveAccessLog(c *config) error {
	c.accessLog = accesslog.Config{Path: f.accessLog, Format: accesslog.Format(f.accessLogFormat), Log: c.log}
	if c.accessLog.Format != accesslog.JSON && c.accessLog.Format != accesslog.Combined {
		return errs.BadValue("--access-log-format", f.accessLogFormat, "want json or combined")
	}
	return nil
}

func (c *config) logsAccessToStdout() bool {
	return c.accessLog.Path == "-" || c.accessLog.Path == "/dev/stdout"
}

// openAccessLog gives the filter its access log, if the flags ask for one.
func (c *config) openAccessLog(stdout io.Writer) (closeLog func(), err error) {
	switch {
	case c.accessLog.Path == "" || c.accessLog.Path == "off":
		return func() {}, nil
	case c.logsAccessToStdout():
		signal.Ignore(syscall.SIGPIPE) // or a reader that leaves would end the node
		c.accessLog.Stream = stdout
	default:
		hangups := make(chan os.Signal, 1)
		signal.Notify(hangups, syscall.SIGHUP) // never stopped, since SIGHUP would then end the process
		c.accessLog.Reopen = hangups
	}
	if c.filter.AccessLog, err = accesslog.Open(c.accessLog); err != nil {
		return nil, errs.Invalid.Errorf("--access-log: %v", err)
	}
	return c.filter.AccessLog.Close, nil
}
