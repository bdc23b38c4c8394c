package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
)

// An endpoint is where one listener binds.
type endpoint struct {
	flag string
	host string         // as given, which may be a name
	addr netip.AddrPort // invalid if the listener is off

	byBind   bool // its host is that of --bind
	optional bool // the node starts without it
}

// loopback returns the same port on 127.0.0.1, if --bind has moved e away from there.
func (e endpoint) loopback() (endpoint, bool) {
	ip := e.addr.Addr()
	local := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), e.addr.Port())
	return endpoint{flag: e.flag, addr: local, optional: true}, e.byBind && !ip.IsLoopback() && !ip.IsUnspecified()
}

// parseEndpoint reads HOST:PORT, HOST, PORT, :PORT or "off".
func parseEndpoint(flag, text, bind string, defaultPort uint16) (endpoint, error) {
	if text == "off" {
		return endpoint{flag: flag}, nil
	}
	if _, port, err := splitAddress(bind); err != nil || port != "" {
		return endpoint{}, errs.BadValue("--bind", bind, "want a host with no port")
	}
	full := text
	if strings.Trim(text, "0123456789") == "" {
		full = net.JoinHostPort(strings.Trim(bind, "[]"), cmp.Or(text, strconv.Itoa(int(defaultPort))))
	}
	host, portText, err := splitAddress(full)
	if err != nil {
		return endpoint{}, errs.BadValue(flag, text, err.Error())
	}
	port := uint64(defaultPort)
	if portText != "" {
		port, _ = strconv.ParseUint(portText, 10, 16) // splitAddress has checked it
	}
	host = cmp.Or(host, "0.0.0.0")
	ip, err := lookUp(host)
	if err != nil {
		return endpoint{}, errs.BadValue(flag, full, err.Error())
	}
	return endpoint{flag: flag, host: host, addr: netip.AddrPortFrom(ip, uint16(port)), byBind: full != text}, nil
}

// lookUp returns host's address, and of a name's addresses prefers IPv4.
func lookUp(host string) (netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Unmap(), nil
	}
	addrs, err := net.DefaultResolver.LookupNetIP(context.Background(), "ip", host)
	if err != nil {
		return netip.Addr{}, err
	}
	return addrs[max(slices.IndexFunc(addrs, func(a netip.Addr) bool { return a.Unmap().Is4() }), 0)].Unmap(), nil
}

// splitAddress reads HOST[:PORT], where HOST may be a bare IPv6 address.
func splitAddress(text string) (host, port string, err error) {
	host, port, err = net.SplitHostPort(text)
	if err != nil {
		host = strings.Trim(text, "[]")
	} else if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", "", errors.New("the port must be a number up to 65535")
	}
	if _, err := netip.ParseAddr(host); err == nil || host == "" {
		return host, port, nil
	}
	if _, err := netaddr.ParseHost(host); err != nil || strings.ContainsAny(host, "*:") {
		return "", "", errors.New("want HOST or HOST:PORT")
	}
	return host, port, nil
}

func (e endpoint) listen() (net.Listener, error) {
	l, err := net.Listen("tcp", e.addr.String())
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is in use; stop what listens there, or choose another %s", e.addr, e.flag)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", e.flag, err)
	}
	return l, nil
}

// advertisedHost returns the host that other nodes should call: the one given,
// else the one that is bound, else the machine's address if it has just one.
func advertisedHost(given string, bound endpoint) (string, error) {
	if given != "" {
		host, port, err := splitAddress(given)
		if addr, _ := netip.ParseAddr(host); err != nil || port != "" || host == "" || addr.IsUnspecified() {
			return "", errs.BadValue("--advertise", given, "want a name or address that other nodes can reach, with no port")
		}
		return host, nil
	}
	if !bound.addr.Addr().IsUnspecified() {
		return bound.host, nil
	}
	all, err := interfaceAddrs()
	if err != nil {
		return "", fmt.Errorf("set --advertise: %w", err)
	}
	var candidates []string
	for _, addr := range all {
		if addr.Is4() == bound.addr.Addr().Is4() {
			candidates = append(candidates, addr.String())
		}
	}
	if len(candidates) != 1 {
		return "", fmt.Errorf("%s is bound to every interface; set --advertise to the address that other nodes can reach (found: %s)",
			bound.flag, cmp.Or(strings.Join(candidates, ", "), "none"))
	}
	return candidates[0], nil
}

// interfaceAddrs returns the addresses at which other machines may reach this one.
func interfaceAddrs() (addrs []netip.Addr, _ error) {
	all, err := net.InterfaceAddrs()
	for _, a := range all {
		if p, err := netip.ParsePrefix(a.String()); err == nil && p.Addr().IsGlobalUnicast() {
			addrs = append(addrs, p.Addr())
		}
	}
	return addrs, err
}
