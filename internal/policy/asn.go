package policy

import (
	"net/netip"
	"strconv"
	"strings"

	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// An ASN is the number of an autonomous system. 0 is none.
type ASN uint32

func (n ASN) String() string {
	if n == 0 {
		return ""
	}
	return "AS" + strconv.FormatUint(uint64(n), 10)
}

func looksLikeASN(text string) bool {
	return len(text) > 2 && strings.EqualFold(text[:2], "AS") && '0' <= text[2] && text[2] <= '9'
}

// ParseASN reads "AS64500", in any letter case.
func ParseASN(text string) (ASN, error) {
	if looksLikeASN(text) {
		if n, err := strconv.ParseUint(text[2:], 10, 32); err == nil && n > 0 {
			return ASN(n), nil
		}
	}
	return 0, errs.BadValue("autonomous system", text, "want AS and a number from 1 to 4294967295, such as AS64500")
}

// TrimASName returns as much of an owner's name as is kept, as valid UTF-8.
func TrimASName(name string) string {
	return strings.ToValidUTF8(name[:min(len(name), MaxASNameLen)], "")
}

// An ASNTable says which autonomous system an address is in, and who owns that.
type ASNTable struct {
	Prefixes trie.Table[ASN] // no two overlap
	Names    map[ASN]string
}

// ASNs returns the ASN table, which may be empty and must not be changed.
func (s *State) ASNs() ASNTable { return s.asns }

// ASN looks up an address's autonomous system.
func (s *State) ASN(addr netip.Addr) ASN {
	n, _ := s.asns.Prefixes.Lookup(addr)
	return n
}

// SetASNs replaces the ASN table. An empty one is refused: every rule for an autonomous
// system would then cover nobody.
func (e *Editor) SetASNs(table ASNTable) error {
	switch {
	case table.Prefixes.Len() == 0:
		return errs.Invalid.Errorf("the database holds no autonomous systems")
	case len(table.Names) > MaxASNames:
		return errs.Limit.Errorf("the database names %d autonomous systems, and the limit is %d", len(table.Names), MaxASNames)
	}
	var last netip.Prefix
	for p := range table.Prefixes.All() {
		if last.Overlaps(p) {
			return errs.Invalid.Errorf("the ASN table has both %s and %s, which overlap", last, p)
		}
		last = p
	}
	e.next.asns = table
	return nil
}
