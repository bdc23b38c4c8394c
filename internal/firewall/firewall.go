// Package firewall keeps an nftables table equal to the ranges that a node says to drop.
//
// It holds its own copy of them (ranges.go), and sends the kernel only what an update changes.
// Whenever that fails, or something else has changed the table, it builds new sets beside the
// old ones and switches over in one transaction.
package firewall

import (
	"errors"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

const (
	maxPorts     = 64
	defaultTable = "ipf_firewall"
)

// ErrInUse is the error of [Open] for a table that another process keeps.
var ErrInUse = errors.New("another ipfctl firewall keeps the table")

// Config says which table to keep.
type Config struct {
	Table string      // from [TableName]
	Ports []PortRange // if there are none, all packets are checked
}

// TableName returns the name of the table for an instance, which may be "".
func TableName(instance string) (string, error) {
	if instance == "" {
		return defaultTable, nil
	}
	name, err := parse.Name("firewall name", instance)
	if err == nil && len(name) > 32 {
		err = errs.BadValue("firewall name", instance, "longer than 32 bytes")
	}
	return defaultTable + "_" + name, err
}

// A PortRange is TCP and UDP ports.
type PortRange struct{ First, Last uint16 }

// ParsePorts reads ports such as "22", and ranges such as "8000-8100".
func ParsePorts(texts []string) (ports []PortRange, _ error) {
	if len(texts) > maxPorts {
		return nil, errs.Invalid.Errorf("%d ports given, and the limit is %d; use a range such as 8000-8100", len(texts), maxPorts)
	}
	for _, text := range texts {
		from, to, isRange := strings.Cut(text, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.ParseUint(from, 10, 16)
		last, lastErr := strconv.ParseUint(to, 10, 16)
		if firstErr != nil || lastErr != nil || first == 0 || first > last {
			return nil, errs.BadValue("port", text, "want a number from 1 to 65535, or a range such as 8000-8100")
		}
		ports = append(ports, PortRange{uint16(first), uint16(last)})
	}
	return ports, nil
}

// Status is what a table holds, and has done.
type Status struct {
	Ranges  int
	Packets uint64 // dropped, or counted in observe mode
}
