package wire

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Entries packs entries.
func Entries(e policy.Entries) *ipfv1.Entries {
	return &ipfv1.Entries{Prefixes: PackPrefixes(e.Prefixes), Sets: Sets(e.Sets)}
}

// Sets converts sets to text.
func Sets(sets []policy.Set) []string { return policy.Entries{Sets: sets}.Strings() }

// ParseEntries reads packed prefixes, and sets as from [Sets].
func ParseEntries(prefixes []byte, sets []string) (e policy.Entries, err error) {
	for _, text := range sets {
		set, err := policy.ParseSet(text)
		if err != nil {
			return e, err
		}
		e.Sets = append(e.Sets, set)
	}
	e.Prefixes, err = ParsePrefixes(prefixes)
	return e, err
}

// Hosts converts resolutions, in order of name.
func Hosts(resolutions map[string]policy.Resolution) (hosts []*ipfv1.Host) {
	for _, name := range slices.Sorted(maps.Keys(resolutions)) {
		r := resolutions[name]
		host := &ipfv1.Host{Name: name, Error: r.Error, FailingSince: Timestamp(r.FailingSince), State: "ok"}
		for _, addr := range r.Addrs {
			host.Addresses = append(host.Addresses, addr.String())
		}
		if r.Pending() {
			host.State = "pending"
		} else if r.Error != "" {
			host.State = "stale"
		}
		hosts = append(hosts, host)
	}
	return hosts
}

// ParseHosts is the inverse of [Hosts].
func ParseHosts(hosts []*ipfv1.Host) (map[string]policy.Resolution, error) {
	resolutions := map[string]policy.Resolution{}
	for _, host := range hosts {
		var addrs []netip.Addr
		for _, text := range host.GetAddresses() {
			addr, err := netaddr.ParseAddr(text)
			if err != nil {
				return nil, err
			}
			addrs = append(addrs, addr)
		}
		resolutions[host.GetName()] = policy.Resolution{Addrs: addrs, Error: host.GetError(), FailingSince: Time(host.GetFailingSince())}
	}
	return resolutions, nil
}
