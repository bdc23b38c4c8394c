package firewall

import (
	"encoding/binary"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A packet goes through the chains in this order, as far as it gets.
const (
	hookChain   = "prerouting" // passes what must never be dropped
	lookupChain = "sources"    // has a rule for each set
	deniedChain = "denied"     // counts, and drops
)

func (t *Table) chain(name string) *nftables.Chain {
	return &nftables.Chain{Table: t.table, Name: name}
}

func (t *Table) addChains() {
	// Here connections are tracked already, and forwarded ports still have their public numbers.
	hook := t.chain(hookChain)
	hook.Type, hook.Hooknum, hook.Priority = nftables.ChainTypeFilter, nftables.ChainHookPrerouting, nftables.ChainPriorityMangle
	t.conn.AddChain(hook)
	t.conn.AddChain(t.chain(lookupChain))
	t.conn.AddChain(t.chain(deniedChain))
	for _, rule := range hookRules(t.ports) {
		t.addRule(hookChain, rule...)
	}
	for _, s := range t.sets {
		t.addRule(lookupChain, lookUp(s)...)
	}
	t.addVerdict()
}

func (t *Table) addRule(chain string, exprs ...expr.Any) {
	t.conn.AddRule(&nftables.Rule{Table: t.table, Chain: t.chain(chain), Exprs: exprs})
}

func (t *Table) addVerdict() {
	exprs := []expr.Any{&expr.Counter{Packets: t.packets}}
	if !t.observe {
		exprs = append(exprs, &expr.Verdict{Kind: expr.VerdictDrop})
	}
	t.conn.AddRule(&nftables.Rule{Table: t.table, Chain: t.chain(deniedChain), Exprs: exprs, UserData: t.mark})
}

func hookRules(ports []PortRange) [][]expr.Any {
	const loopbackIndex, replyDirection = 1, 1
	const routerSolicitation, redirect = 133, 137 // and between them, the rest of neighbour discovery
	accept, word := &expr.Verdict{Kind: expr.VerdictAccept}, binaryutil.NativeEndian.PutUint32
	rules := [][]expr.Any{
		{meta(expr.MetaKeyIIF), equals(word(loopbackIndex)...), accept},
		{&expr.Ct{Register: 1, Key: expr.CtKeyDIRECTION}, equals(replyDirection), accept},
		// Such as a denied router's "packet too big", about someone else's connection.
		{
			&expr.Ct{Register: 1, Key: expr.CtKeySTATE},
			&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: word(expr.CtStateBitRELATED), Xor: word(0)},
			&expr.Cmp{Register: 1, Op: expr.CmpOpNeq, Data: word(0)}, accept,
		},
		{meta(expr.MetaKeyL4PROTO), equals(unix.IPPROTO_ICMPV6), load(expr.PayloadBaseTransportHeader, 0, 1), between([]byte{routerSolicitation}, []byte{redirect}), accept},
	}
	if len(ports) == 0 {
		return append(rules, []expr.Any{goTo(lookupChain)})
	}
	for _, protocol := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
		for _, r := range ports {
			first, last := binary.BigEndian.AppendUint16(nil, r.First), binary.BigEndian.AppendUint16(nil, r.Last)
			port := between(first, last)
			if r.First == r.Last {
				port = equals(first...)
			}
			rules = append(rules, []expr.Any{meta(expr.MetaKeyL4PROTO), equals(protocol), load(expr.PayloadBaseTransportHeader, 2, 2), port, goTo(lookupChain)})
		}
	}
	return rules
}

// lookUp is the rule for a set.
func lookUp(s *set) []expr.Any {
	protocol, source := byte(unix.NFPROTO_IPV4), load(expr.PayloadBaseNetworkHeader, 12, 4)
	if s.kind.ipv6 {
		protocol, source = unix.NFPROTO_IPV6, load(expr.PayloadBaseNetworkHeader, 8, 16)
	}
	return []expr.Any{meta(expr.MetaKeyNFPROTO), equals(protocol), source, &expr.Lookup{SourceRegister: 1, SetName: s.Name, SetID: s.ID}, goTo(deniedChain)}
}

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Register: 1, Key: key} }

func load(base expr.PayloadBase, offset, size uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: base, Offset: offset, Len: size}
}

func equals(data ...byte) expr.Any { return &expr.Cmp{Register: 1, Op: expr.CmpOpEq, Data: data} }

func between(first, last []byte) expr.Any {
	return &expr.Range{Register: 1, Op: expr.CmpOpEq, FromData: first, ToData: last}
}

func goTo(chain string) expr.Any { return &expr.Verdict{Kind: expr.VerdictGoto, Chain: chain} }
