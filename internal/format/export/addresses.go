package export

import (
	"bufio"
	"fmt"
	"math"
	"net/netip"

	"go4.org/netipx"
)

// writePrefix writes p between two texts, and reports whether w still works.
func writePrefix(w *bufio.Writer, before string, p netip.Prefix, after string) bool {
	_, err := w.Write(append(p.AppendTo(append(w.AvailableBuffer(), before...)), after...))
	return err == nil
}

// writePlain writes a prefix a line, which is also HAProxy's pattern file.
func (e *Export) writePlain(w *bufio.Writer) { e.writeLines(w, "", "\n", netip.Prefix{}) }

// broadcast is no client's address, and nginx takes it for a syntax error.
var broadcast = netip.MustParsePrefix("255.255.255.255/32")

func (e *Export) writeNginx(w *bufio.Writer) { e.writeLines(w, "deny ", ";\n", broadcast) }

func (e *Export) writeLines(w *bufio.Writer, before, after string, skip netip.Prefix) {
	for _, f := range e.denied.families() {
		for p := range f.prefixes {
			if p != skip && !writePrefix(w, before, p, after) {
				return
			}
		}
	}
}

// nftTable holds the sets, and so must hold the chains that use them.
const nftTable = "inet ipf"

// writeNft writes a file for "nft -f", which applies it as one transaction. The
// sets are flushed and not deleted, so the rules that use them stay.
func (e *Export) writeNft(w *bufio.Writer) {
	fmt.Fprintf(w, "add table %s\n", nftTable)
	for _, f := range e.denied.families() {
		set := nftTable + " " + e.options.SetName + f.suffix
		fmt.Fprintf(w, "add set %s { type %s; flags interval; }\nflush set %[1]s\n", set, f.nftType)
		// An empty list of elements is a syntax error.
		before, end := "add element "+set+" {\n  ", ""
		for p := range f.prefixes {
			if !writePrefix(w, before, p, ",\n") {
				return
			}
			before, end = "  ", "}\n"
		}
		fmt.Fprint(w, end)
	}
}

// ipsetMax is the limit on a set's entries, which reserves no memory. It cannot
// follow the size of the export: ipset refuses to create a set that exists with
// another limit.
const ipsetMax = math.MaxInt32

// writeIPSet writes a file for "ipset restore", which applies it line by line.
// It fills two spare sets, and swaps them in only when both are whole.
func (e *Export) writeIPSet(w *bufio.Writer) {
	const spare = "_new"
	for _, f := range e.denied.families() {
		set := e.options.SetName + f.suffix
		for _, name := range []string{set, set + spare} {
			fmt.Fprintf(w, "create %s hash:net family %s maxelem %d -exist\n", name, f.ipsetFamily, ipsetMax)
		}
		fmt.Fprintf(w, "flush %s\n", set+spare) // a load may have been cut short
		add := "add " + set + spare + " "
		for p := range f.prefixes {
			if p.Bits() == 0 { // hash:net cannot hold it, so add its halves
				writePrefix(w, add, netip.PrefixFrom(p.Addr(), 1), "\n")
				p = netip.PrefixFrom(netipx.PrefixLastIP(p), 1).Masked()
			}
			if !writePrefix(w, add, p, "\n") {
				return
			}
		}
	}
	for _, f := range e.denied.families() {
		set := e.options.SetName + f.suffix
		fmt.Fprintf(w, "swap %s %s\ndestroy %[1]s\n", set+spare, set)
	}
}
