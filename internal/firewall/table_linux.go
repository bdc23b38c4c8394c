package firewall

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/userdata"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// maxIncremental is the most elements that are changed in place, in one transaction.
const maxIncremental = 20_000

// A Table is one table in the kernel. It is for one goroutine.
type Table struct {
	kernel
	ports []PortRange
	lock  *netlink.Conn
	mark  []byte // on the rule that counts; a ruleset that was saved as text comes back without it

	want    elements
	observe bool
	clock   *Update // the latest, for the cluster's time; nil before the first

	sets    []*set
	lastSet int  // the highest number in a set's name
	current bool // the kernel has all of want
	packets uint64
}

// Open checks that nftables can be used, and that no other process keeps the table. It
// changes nothing.
func Open(cfg Config) (*Table, error) {
	t := &Table{ports: cfg.Ports, want: newElements(), mark: userdata.AppendString(nil, 0x7f, rand.Text())}
	t.table = &nftables.Table{Family: nftables.TableFamilyINet, Name: cfg.Table}
	_, _, err := t.list()
	switch {
	case errors.Is(err, unix.EPERM):
		err = errors.New("the firewall needs the capability CAP_NET_ADMIN, which the service ipf-firewall has, and root has outside a container")
	case err != nil:
		err = fmt.Errorf("the firewall needs nftables, which this kernel does not offer: %w", err)
	default:
		t.lock, err = lock(cfg.Table)
	}
	if err != nil {
		t.disconnect()
		return nil, err
	}
	return t, nil
}

// Close leaves the table in the kernel.
func (t *Table) Close() {
	t.disconnect()
	t.lock.Close()
}

// list returns the kernel's own version of the table, or nil, and the other instances that have one.
func (t *Table) list() (own *nftables.Table, others []string, _ error) {
	err := t.transact(func() error {
		tables, err := t.conn.ListTablesOfFamily(t.table.Family)
		for _, table := range tables {
			if instance, ok := strings.CutPrefix(table.Name+"_", defaultTable+"_"); table.Name == t.table.Name {
				own = table
			} else if ok {
				others = append(others, strings.TrimSuffix(instance, "_"))
			}
		}
		return err
	})
	return own, others, err
}

// InForce reports whether the kernel has a table that sees packets, which an earlier run may have left.
func (t *Table) InForce() bool {
	own, _, _ := t.list()
	return own != nil && own.Flags == 0 && len(t.rules(hookChain)) > 0 // a flag makes it dormant
}

// Remove deletes the table, if it exists. It also returns the other instances that have one.
func (t *Table) Remove() (existed bool, others []string, _ error) {
	own, others, err := t.list()
	if own != nil {
		err = t.transact(func() error { t.conn.DelTable(t.table); return nil })
	}
	return own != nil, others, err
}

// Status is as of the last [Table.Repair].
func (t *Table) Status() Status { return Status{Ranges: t.want.Len(), Packets: t.packets} }

// Apply takes an update. The first must cover all addresses. After an error, [Table.Repair]
// tries again.
func (t *Table) Apply(u *Update) error {
	removed, added := t.want.apply(u)
	modeChanged, first := t.observe != u.Last.GetObserve(), t.clock == nil
	t.observe, t.clock = u.Last.GetObserve(), &Update{Last: u.Last, Received: u.Received}
	switch n := len(removed) + len(added); {
	case !first && !modeChanged && n == 0:
		return nil
	case t.current && n <= maxIncremental && t.transact(func() error { return t.change(removed, added, modeChanged) }) == nil:
		return nil
	}
	return t.rebuild()
}

// now reads the cluster's clock.
func (t *Table) now() time.Time {
	return t.clock.Last.GetTime().AsTime().Add(time.Since(t.clock.Received))
}

func (t *Table) change(removed, added []*element, modeChanged bool) error {
	before := len(t.sets)
	bySet := map[*set][]*element{}
	for _, e := range removed {
		e.set.len--
		bySet[e.set] = append(bySet[e.set], e)
	}
	for s, elements := range bySet {
		if err := t.deleteElements(s, elements); err != nil {
			return err
		}
	}
	if err := t.place(added, liveSetSize); err != nil {
		return err
	}
	for _, s := range t.sets[before:] {
		t.addRule(lookupChain, lookUp(s)...)
	}
	if modeChanged {
		t.conn.FlushChain(t.chain(deniedChain))
		t.addVerdict()
	}
	return nil
}

// place adds each element to a set of its kind, and makes a new set if those have size already.
func (t *Table) place(elements []*element, size int) error {
	now, bySet := t.now(), map[*set][]*element{}
	for _, e := range elements {
		kind := kindOf(e.Range, now)
		i := slices.IndexFunc(t.sets, func(s *set) bool { return s.kind == kind && (!kind.ranges || s.len < size) })
		if i < 0 {
			t.lastSet++
			i, t.sets = len(t.sets), append(t.sets, newSet(t.table, kind, t.lastSet))
			if err := t.conn.AddSet(t.sets[i].Set, nil); err != nil {
				return err
			}
		}
		e.set = t.sets[i]
		e.set.len++
		bySet[e.set] = append(bySet[e.set], e)
	}
	for s, elements := range bySet {
		if err := t.addElements(s, elements, now); err != nil {
			return err
		}
	}
	return nil
}

// rebuild fills new sets, and then replaces all else in the table in one transaction.
func (t *Table) rebuild() error {
	t.current, t.sets = false, nil
	var oldSets []*nftables.Set
	var chains []*nftables.Chain
	err := t.transact(func() (err error) {
		t.conn.AddTable(t.table)
		if err := t.conn.Flush(); err != nil {
			return err
		}
		if oldSets, err = t.conn.GetSets(t.table); err != nil {
			return err
		}
		chains, err = t.conn.ListChainsOfTableFamily(t.table.Family)
		return err
	})
	for _, s := range oldSets {
		n, _ := strconv.Atoi(s.Name[strings.LastIndexByte(s.Name, '_')+1:])
		t.lastSet = max(t.lastSet, n)
	}
	for part := range slices.Chunk(t.want.Items(), t.transactionSize()) {
		if err == nil {
			err = t.transact(func() error { return t.place(part, builtSetSize) })
		}
	}
	if err == nil {
		t.readCounter() // to carry on from it
		err = t.transact(func() error { return t.switchOver(chains, oldSets) })
	}
	if err != nil {
		t.discardSets()
		return fmt.Errorf("cannot write the nftables table %s: %w", t.table.Name, err)
	}
	t.current = true
	return nil
}

func (t *Table) switchOver(chains []*nftables.Chain, oldSets []*nftables.Set) error {
	t.conn.FlushTable(t.table)
	for _, c := range chains {
		if c.Table.Name == t.table.Name {
			t.conn.DelChain(t.chain(c.Name))
		}
	}
	for _, s := range oldSets {
		if !s.Anonymous { // those go with their rules
			t.conn.DelSet(s)
		}
	}
	t.addChains()
	return nil
}

// discardSets frees what a failed rebuild has filled. The next one would, but perhaps too late.
func (t *Table) discardSets() {
	for _, s := range t.sets {
		_ = t.transact(func() error { t.conn.DelSet(s.Set); return nil }) // it may never have been made
	}
	t.sets = nil
}

// Repair rebuilds the table if it is not as it was left, and reports whether it tried.
func (t *Table) Repair() (bool, error) {
	if t.clock == nil {
		return false, nil
	}
	if t.current && t.InForce() && t.readCounter() && len(t.rules(lookupChain)) == len(t.sets) && len(t.rules(hookChain)) == len(hookRules(t.ports)) {
		return false, nil
	}
	return true, t.rebuild()
}

// readCounter reports whether the rule that counts is this process's.
func (t *Table) readCounter() bool {
	rules := t.rules(deniedChain)
	if len(rules) != 1 || len(rules[0].Exprs) == 0 {
		return false
	}
	if counter, ok := rules[0].Exprs[0].(*expr.Counter); ok {
		t.packets = max(t.packets, counter.Packets)
	}
	return bytes.Equal(rules[0].UserData, t.mark)
}

// rules returns none if the chain is gone.
func (t *Table) rules(chain string) (rules []*nftables.Rule) {
	_ = t.transact(func() (err error) { // whatever the cause, a rebuild meets it too
		rules, err = t.conn.GetRules(t.table, t.chain(chain))
		return err
	})
	return rules
}
