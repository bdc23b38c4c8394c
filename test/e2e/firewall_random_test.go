//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"go4.org/netipx"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// A kernelTable is the firewall's table, as nft reads it.
type kernelTable struct {
	sets    []string
	dropped *netipx.IPSet // by the sets that a rule looks in
}

func (h *guardedHost) readKernel() (table kernelTable) {
	h.t.Helper()
	var listing struct {
		Nftables []struct {
			Set *struct {
				Name string
				Elem []nftElement
			}
		}
	}
	text := h.Shell("nft -j list table inet ipf_firewall")
	h.must(json.Unmarshal([]byte(text), &listing))
	var dropped netipx.IPSetBuilder
	for _, object := range listing.Nftables {
		if s := object.Set; s != nil && strings.Contains(text, `"@`+s.Name+`"`) {
			table.sets = append(table.sets, s.Name)
			for _, e := range s.Elem {
				dropped.AddRange(e.IPRange)
			}
		}
	}
	var err error
	table.dropped, err = dropped.IPSet()
	h.must(err)
	return table
}

// An nftElement is an address, a prefix or a range, with or without a timeout.
type nftElement struct{ netipx.IPRange }

func (e *nftElement) UnmarshalJSON(text []byte) error {
	var addr netip.Addr
	if json.Unmarshal(text, &addr) == nil {
		e.IPRange = netipx.IPRangeFrom(addr, addr)
		return nil
	}
	var forms struct {
		Elem   *struct{ Val nftElement }
		Range  [2]netip.Addr
		Prefix *struct {
			Addr netip.Addr
			Len  int
		}
	}
	err := json.Unmarshal(text, &forms)
	switch {
	case forms.Elem != nil:
		*e = forms.Elem.Val
	case forms.Prefix != nil:
		e.IPRange = netipx.RangeOfPrefix(netip.PrefixFrom(forms.Prefix.Addr, forms.Prefix.Len))
	default:
		e.IPRange = netipx.IPRangeFrom(forms.Range[0], forms.Range[1])
	}
	return err
}

// wantSets requires that the kernel still has the sets, which a rebuild would have replaced.
func (h *guardedHost) wantSets(earlier []string) {
	h.t.Helper()
	h.must(h.readKernel().keeps(earlier))
}

func (k kernelTable) keeps(earlier []string) error {
	if slices.ContainsFunc(earlier, func(name string) bool { return !slices.Contains(k.sets, name) }) {
		return fmt.Errorf("the table was rebuilt: it had the sets %v, and has %v", earlier, k.sets)
	}
	return nil
}

// waitExported returns the kernel's table once it drops just what the export lists.
func (h *guardedHost) waitExported(after string) (table kernelTable) {
	h.t.Helper()
	harness.Eventually(h.t, "the kernel to equal the export after "+after, func() error {
		var listed netipx.IPSetBuilder
		for line := range strings.FieldsSeq(h.ctl("export").Stdout) {
			listed.AddPrefix(netip.MustParsePrefix(line))
		}
		export, err := listed.IPSet()
		h.must(err)
		if table = h.readKernel(); !table.dropped.Equal(export) {
			return fmt.Errorf("it lacks %.500s, and has too much in %.500s", difference(export, table.dropped), difference(table.dropped, export))
		}
		return nil
	})
	return table
}

func difference(a, b *netipx.IPSet) string {
	var rest netipx.IPSetBuilder
	rest.AddSet(a)
	rest.RemoveSet(b)
	set, _ := rest.IPSet() // both are valid
	return fmt.Sprint(set.Ranges())
}

// A churn makes random changes in a few small spaces, so that rules nest, touch and replace each other.
type churn struct {
	*guardedHost
	rand    *rand.Rand
	api     ipfv1.ManagementServiceClient
	bans    ipfv1.ManagementService_BanClient
	ruled   []string // what rules were made for, and not yet deleted
	members []string // of the list
}

// The second lies among the imports, and the last two end their families.
var churnSpaces = []string{"44.0.0.0/16", "45.0.0.0/16", "2001:db8:2::/112", "255.255.240.0/20", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:f000/116"}

func (c *churn) pick(from ...string) string { return from[c.rand.IntN(len(from))] }

// take removes a random item.
func (c *churn) take(from *[]string) string {
	i := c.rand.IntN(len(*from))
	item := (*from)[i]
	*from = slices.Delete(*from, i, i+1)
	return item
}

func (c *churn) prefix() string {
	space := netip.MustParsePrefix(c.pick(churnSpaces...))
	b := space.Addr().AsSlice()
	b[len(b)-2] |= byte(c.rand.IntN(16))
	b[len(b)-1] = byte(c.rand.IntN(256))
	addr, _ := netip.AddrFromSlice(b)
	hostBits := []int{0, 0, 0, 0, 1, 1, 2, 2, 3, 4, 5, 7}[c.rand.IntN(12)]
	return netip.PrefixFrom(addr, addr.BitLen()-hostBits).Masked().String()
}

func (c *churn) target() string {
	if c.rand.IntN(40) == 0 {
		return c.pick("@some", "AS64500", "AS64501", "AS64502")
	}
	return c.prefix()
}

func (c *churn) lifetime() string { return c.pick("1s", "2s", "1h", "7d", "400d", "never") }

func (c *churn) change() (err error) {
	ctx := c.t.Context()
	switch n := c.rand.IntN(100); {
	case n < 35 || len(c.ruled) == 0:
		target := c.target()
		c.ruled = append(c.ruled, target)
		_, err = c.api.AddRules(ctx, &ipfv1.AddRulesRequest{Prefixes: []string{target}, Action: c.pick("deny", "deny", "deny", "allow", "allow", "trust"), Ttl: c.lifetime()})
	case n < 60:
		prefix := c.prefix()
		if again := c.pick(c.ruled...); n < 42 && strings.Contains(again, "/") {
			prefix = again
		}
		c.ruled = append(c.ruled, prefix)
		c.must(c.bans.Send(&ipfv1.BanRequest{Prefix: prefix, Ttl: c.lifetime()}))
		var resp *ipfv1.BanResponse
		if resp, err = c.bans.Recv(); resp.GetOutcome() == "invalid" {
			err = fmt.Errorf("banning %s: %s", prefix, resp.GetMessage())
		}
	case n < 85:
		_, err = c.api.DeleteRules(ctx, &ipfv1.DeleteRulesRequest{Filter: &ipfv1.RuleFilter{Prefixes: []string{c.take(&c.ruled)}}, IgnoreMissing: true})
	case n < 90:
		_, err = c.api.Unban(ctx, &ipfv1.UnbanRequest{Address: c.prefix()})
	case n < 94 && len(c.members) > 0:
		_, err = c.api.UpdateList(ctx, &ipfv1.UpdateListRequest{Name: "some", Remove: []string{c.take(&c.members)}})
	default:
		if member := c.prefix(); !slices.Contains(c.members, member) {
			c.members = append(c.members, member)
			_, err = c.api.UpdateList(ctx, &ipfv1.UpdateListRequest{Name: "some", Add: []string{member}})
		}
	}
	return err
}

func (c *churn) loadASNs() {
	var table strings.Builder
	for i := range 16 {
		for _, format := range []string{"44.0.%d.%d\t44.0.%[1]d.%[3]d", "2001:db8:2::%x%02x\t2001:db8:2::%[1]x%02[3]x"} {
			first := c.rand.IntN(200)
			fmt.Fprintf(&table, format+"\t%d\tDE\tExample Net\n", i, first, first+c.rand.IntN(56), 64500+c.rand.IntN(3))
		}
	}
	c.ctl("asn load %s", writeTemp(c.t, "asn.tsv", table.String()))
}

func TestFirewall_EqualsTheExportAfterRandomChanges(t *testing.T) {
	t.Parallel()
	h := newGuardedHost(t, 1)
	c := &churn{guardedHost: h, rand: rand.New(rand.NewPCG(18, 1)), api: h.c.Nodes[0].Client()}
	var err error
	c.bans, err = c.api.Ban(t.Context())
	h.must(err)
	c.loadASNs()
	h.ctl("list create some 44.1.0.0/24")
	h.ctl("deny @some AS64500")
	h.start()
	imports := func(first, n int, flags string) func() {
		return func() { h.ctl("import %s %s", writeTemp(t, "list", separateRanges(first, n)), flags) }
	}
	runs := func(command string) func() { return func() { h.ctl("%s", command) } }

	table := h.waitExported("the start")
	for _, step := range []struct {
		name     string
		run      func()
		rebuilds bool
	}{
		{"longest-prefix", runs("policy set --precedence longest-prefix"), false},
		{"a new ASN table", c.loadASNs, false},
		{"an import of 5,000", imports(0, 5000, "--ttl 1h --reason small"), false},
		{"deny-wins", runs("policy set --precedence deny-wins"), false},
		{"an import of 2,000 that expire", imports(5000, 2000, "--ttl 1s"), false},
		{"deleting the 5,000", runs("rule delete --search small"), false},
		{"an import of 25,000", imports(0, 25_000, "--reason large"), true},
		{"longest-prefix again", runs("policy set --precedence longest-prefix"), false},
		{"deleting the 25,000", runs("rule delete --search large"), true},
		{"deleting all bans", runs("rule delete --source auto"), false},
	} {
		step.run()
		next := h.waitExported(step.name)
		if err := next.keeps(table.sets); (err != nil) != step.rebuilds {
			t.Fatalf("%s should rebuild the table: %t; got %v", step.name, step.rebuilds, err)
		}
		for range 400 {
			h.must(c.change())
		}
		table = h.waitExported("the changes that follow " + step.name)
		h.must(table.keeps(next.sets))
		if n := len(table.dropped.Ranges()); n < 50 {
			t.Fatalf("only %d ranges are left to compare", n)
		}
	}
	if log := h.firewall.Log(); strings.Contains(log, "warning") {
		t.Errorf("the firewall says:\n%s", log)
	}
}
