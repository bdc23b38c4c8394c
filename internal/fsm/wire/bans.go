package wire

import (
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Bans converts bans to the command that adds them.
func Bans(bans []policy.Ban) *ipfv1.Command {
	add := new(ipfv1.Command_AddBans)
	for _, b := range bans {
		add.Bans = append(add.Bans, &ipfv1.Command_Ban{
			Scope: Scope(b.Scope), Prefix: AppendPrefix(nil, b.Prefix), Reason: b.Reason, Pardon: b.UnbanEpoch,
			LengthNs: int64(b.Length), MaxNs: int64(b.Max), ServedNs: int64(b.Elapsed),
		})
	}
	return &ipfv1.Command{Change: &ipfv1.Command_AddBans_{AddBans: add}}
}

// ParseBans is the inverse of [Bans].
func ParseBans(add *ipfv1.Command_AddBans) (bans []policy.Ban, err error) {
	for _, in := range add.GetBans() {
		b := policy.Ban{
			Reason: in.GetReason(), UnbanEpoch: in.GetPardon(),
			Length: time.Duration(in.GetLengthNs()), Max: time.Duration(in.GetMaxNs()), Elapsed: time.Duration(in.GetServedNs()),
		}
		if b.Scope, err = ParseScope(in.GetScope()); err != nil {
			return nil, err
		}
		if b.Prefix, err = ParsePrefix(in.GetPrefix()); err != nil {
			return nil, err
		}
		bans = append(bans, b)
	}
	return bans, nil
}

// Offender converts a prefix's history of bans.
func Offender(o *policy.Offender) *ipfv1.SnapshotRecord_Offender {
	return &ipfv1.SnapshotRecord_Offender{
		Prefix: AppendPrefix(nil, o.Prefix), Bans: uint32(o.Bans), Last: Timestamp(o.Last), Pardon: o.UnbanEpoch, Until: Timestamp(o.Until),
	}
}

// ParseOffender is the inverse of [Offender].
func ParseOffender(in *ipfv1.SnapshotRecord_Offender) (*policy.Offender, error) {
	p, err := ParsePrefix(in.GetPrefix())
	return &policy.Offender{Prefix: p, Bans: int(in.GetBans()), Last: Time(in.GetLast()), UnbanEpoch: in.GetPardon(), Until: Time(in.GetUntil())}, err
}
