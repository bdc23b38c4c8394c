package client

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unicode"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// DefaultPort is where a node serves the management API.
const DefaultPort = "7091"

// maxResponse has room for a full batch of rules with the longest reasons.
const maxResponse = 64 << 20

// ParseAddrs reads HOST[:PORT] addresses separated by commas or spaces, and
// returns each once, as HOST:PORT.
func ParseAddrs(text string) ([]string, error) {
	var addrs []string
	for _, field := range strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
		addr, err := parseAddr(field)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	if len(addrs) == 0 {
		return nil, errs.BadValue("node address", text, "want HOST or HOST:PORT")
	}
	return addrs, nil
}

func parseAddr(text string) (string, error) {
	if strings.Contains(text, "@") {
		return "", errs.Invalid.Errorf("invalid node address: it must not hold a user name or password")
	}
	if strings.Contains(text, "/") {
		return "", errs.BadValue("node address", text, "want HOST or HOST:PORT, with no scheme or path")
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"), DefaultPort
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return "", errs.BadValue("node address", text, "the port must be from 1 to 65535")
	}
	if host == "" && strings.HasPrefix(text, ":") {
		host = "127.0.0.1"
	}
	if _, err := netip.ParseAddr(host); err != nil {
		if _, err := parse.Name("host", host); err != nil || strings.Trim(host, "0123456789.") == "" {
			return "", errs.BadValue("node address", text, "want HOST or HOST:PORT, where HOST is a name or an IP address")
		}
	}
	return net.JoinHostPort(host, port), nil
}

// A node is one address, and the connection to it if there is one.
type node struct {
	addr string
	tls  *tls.Config
	conn *grpc.ClientConn

	handshake *atomic.Pointer[error] // of conn; see observedCredentials
}

// connect returns a connection on which a call is sent, or fails, at once. If the
// handshake takes longer than timeout, it returns nil and lets the handshake go on. The
// kernel accepts connections for a frozen process, so without this wait a write could be
// sent to one and have an unknown outcome.
func (n *node) connect(ctx context.Context, timeout time.Duration) (*grpc.ClientConn, error) {
	if n.conn == nil {
		// With passthrough, package net resolves the name and tries each address.
		target := url.URL{Scheme: "passthrough", Path: "/" + n.addr}
		n.handshake = new(atomic.Pointer[error])
		conn, err := grpc.NewClient(target.String(), n.dialOptions()...)
		if err != nil {
			return nil, err
		}
		n.conn = conn
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for {
		n.conn.Connect()
		state := n.conn.GetState()
		if state == connectivity.Ready || state == connectivity.TransientFailure {
			return n.conn, nil
		}
		if !n.conn.WaitForStateChange(ctx, state) {
			return nil, nil
		}
	}
}

func (n *node) disconnect() {
	if n.conn != nil {
		_ = n.conn.Close() // fails only if it is closed already
		n.conn = nil
	}
}

func (n *node) dialOptions() []grpc.DialOption {
	creds := insecure.NewCredentials()
	if n.tls != nil {
		creds = credentials.NewTLS(n.tls)
	}
	opts := []grpc.DialOption{
		grpc.WithTransportCredentials(observedCredentials{creds, n.handshake}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxResponse)),
	}
	if isLocal(n.addr) {
		opts = append(opts, grpc.WithNoProxy())
	}
	return opts
}

// isLocal reports whether addr can only mean this machine.
func isLocal(addr string) bool {
	host, _, _ := net.SplitHostPort(addr)
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.IsLoopback() || ip.IsUnspecified()
	}
	return strings.HasSuffix("."+netaddr.CanonicalHost(host), ".localhost")
}
