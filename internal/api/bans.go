package api

import (
	"cmp"
	"context"
	"errors"
	"io"
	"strings"
	"time"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// banBatch is how many bans of a stream go into one command, and how many more
// are read ahead.
const banBatch = 1000

// Ban commits a stream's bans, as many at a time as have arrived.
func (s *Service) Ban(stream ipfv1.ManagementService_BanServer) error {
	ctx := stream.Context()
	in := readAhead(ctx, stream.Recv, banBatch)
	for {
		batch, recvErr := in.batch(ctx, s.Stopping)
		answers, err := s.commitBans(ctx, batch)
		for i := 0; i < len(answers) && err == nil; i++ {
			err = stream.Send(answers[i])
		}
		switch {
		case err != nil, errors.Is(recvErr, io.EOF):
			return err
		case recvErr != nil:
			return recvErr
		}
	}
}

func (s *Service) commitBans(ctx context.Context, batch []*ipfv1.BanRequest) ([]*ipfv1.BanResponse, error) {
	if len(batch) == 0 {
		return nil, nil
	}
	if err := s.stillAuthorized(ctx); err != nil {
		return nil, err
	}
	// A stale state could lack a new scope, or have an old unban epoch.
	state, stale := s.readWithin(ctx, writeTimeout)
	if stale {
		return nil, errNeedsLeader
	}
	answers := make([]*ipfv1.BanResponse, len(batch))
	var bans []policy.Ban
	var submitted []*ipfv1.BanResponse
	for i, req := range batch {
		answers[i] = &ipfv1.BanResponse{Sequence: req.GetSequence()}
		switch ban, err := parseBan(state.State, req); {
		case err != nil:
			answers[i].Outcome, answers[i].Message = "invalid", err.Error()
		case s.Limiter.CoversProxy(ban.Prefix):
			answers[i].Outcome, answers[i].Message = "skipped", ban.Prefix.String()+" holds a trusted proxy"
		default:
			bans, submitted = append(bans, ban), append(submitted, answers[i])
		}
	}
	if len(bans) == 0 {
		return answers, nil
	}
	result, err := s.commit(ctx, writeTimeout, wire.Bans(bans), newKey())
	if err != nil {
		return nil, err
	}
	s.Limiter.Reported(bans, result.GetBanOutcomes())
	state, now := s.state(), time.Now()
	for i, answer := range submitted {
		switch outcome := policy.BanOutcome(result.GetBanOutcomes()[i]); outcome {
		case policy.BanTrusted:
			answer.Outcome, answer.Message = "skipped", bans[i].Prefix.String()+" is trusted in the global scope"
		case policy.BanVoid:
			answer.Outcome, answer.Message = "skipped", "the ban or its scope was deleted just now"
		default:
			answer.Outcome, answer.Rule = string(outcome), describeRule(state, state.BanRule(bans[i].Scope, bans[i].Prefix, now))
		}
	}
	return answers, nil
}

func parseBan(state *policy.State, req *ipfv1.BanRequest) (ban policy.Ban, err error) {
	ban.Reason = cmp.Or(req.GetReason(), "banned")
	if err := policy.CheckReason(ban.Reason); err != nil {
		return ban, err
	}
	if ban.Scope, err = wire.ParseScope(req.GetScope()); err != nil {
		return ban, err
	}
	p, err := state.Policy(ban.Scope)
	if err != nil {
		return ban, err
	}
	if ban.Prefix, _, err = netaddr.ParsePrefix(req.GetPrefix()); err != nil {
		return ban, err
	}
	if ban.Prefix.Bits() < netaddr.WideBits(ban.Prefix) { // no person reviews a ban
		return ban, errs.BadValue("prefix", req.GetPrefix(), "a ban may be no wider than /8, or /16 for IPv6")
	}
	ban.UnbanEpoch = state.UnbanEpoch(ban.Prefix)
	switch ttl := req.GetTtl(); {
	case ttl == "":
		ban.Length, ban.Max = p.BanFor, p.BanMax
	case !strings.EqualFold(ttl, "never"):
		ban.Length, err = parse.Duration(ttl)
	}
	return ban, err
}
