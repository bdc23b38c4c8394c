package api

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Limits on the streams that carry one large change, which a node holds in
// memory until it is whole.
const (
	maxUploads    = 4 // at once on one node
	uploadTimeout = 10 * time.Minute
)

// An upload is a stream whose messages add up to one command.
type upload[Req writeRequest] interface {
	Context() context.Context
	Recv() (Req, error)
}

// receive passes each message to take, which returns how many bytes it added to
// the command. It returns the first message, and a key for retries of them all.
func receive[Req writeRequest](s *Service, stream upload[Req], take func(first, next Req) (int, error)) (first Req, key []byte, err error) {
	defer s.uploads.Add(-1)
	if s.uploads.Add(1) > maxUploads {
		return first, nil, errs.NotApplied.Errorf("this node is receiving %d large changes already", maxUploads)
	}
	ctx, cancel := context.WithTimeout(stream.Context(), uploadTimeout)
	defer cancel()
	arrivals := readAhead(ctx, stream.Recv, 1)

	digest, size := sha256.New(), 0
	for count := 0; ; count++ {
		var a arrival[Req]
		select {
		case a = <-arrivals:
		case <-s.Stopping:
			return first, nil, errStopping
		case <-ctx.Done():
			return first, nil, errs.NotApplied.Errorf("the stream did not end within %s", uploadTimeout)
		}
		switch {
		case errors.Is(a.err, io.EOF) && count == 0:
			return first, nil, errs.Invalid.Errorf("the stream is empty")
		case errors.Is(a.err, io.EOF) && first.GetRequestId() == "":
			return first, newKey(), s.stillAuthorized(ctx)
		case errors.Is(a.err, io.EOF):
			return first, digest.Sum(nil)[:keySize], s.stillAuthorized(ctx)
		case a.err != nil:
			return first, nil, a.err
		case count == 0:
			first = a.req
		}
		part, err := contentKey(caller(ctx), a.req)
		if err != nil {
			return first, nil, err
		}
		digest.Write(part)
		n, err := take(first, a.req)
		if size += n; err == nil && size > fsm.MaxCommandSize {
			err = errs.Limit.Errorf("the change takes more than %d MiB; make it in several steps", fsm.MaxCommandSize>>20)
		}
		if err != nil {
			return first, nil, err
		}
	}
}

// ImportRules adds a stream's rules with one command.
func (s *Service) ImportRules(stream ipfv1.ManagementService_ImportRulesServer) error {
	imp := new(ipfv1.Command_ImportRules)
	first, key, err := receive(s, stream, func(first, next *ipfv1.ImportRulesRequest) (size int, err error) {
		for _, run := range next.GetRuns() {
			add, err := parseRun(first.GetScope(), run)
			if err != nil {
				return 0, err
			}
			imp.Runs, size = append(imp.Runs, add), size+proto.Size(add)
		}
		return size, nil
	})
	if err != nil {
		return err
	}
	ctx := stream.Context()
	scope, err := wire.ParseScope(first.GetScope())
	if err != nil {
		return err
	}
	state, stale := s.read(ctx)
	if _, err := state.Policy(scope); err != nil && (!stale || first.GetDryRun()) {
		return err
	}

	imp.Name = fmt.Sprintf("%.255s", first.GetName())
	cmd := &ipfv1.Command{Time: timestamppb.Now(), Change: &ipfv1.Command_ImportRules_{ImportRules: imp}}
	var result *ipfv1.Result
	if first.GetDryRun() {
		result, err = fsm.DryRun(state, cmd)
	} else {
		cmd.Time, stale = nil, false
		result, err = s.commitWithin(ctx, uploadTimeout, cmd, key)
	}
	if err != nil {
		return err
	}
	var advice notes
	imported := &policy.RuleMeta{Scope: scope}
	if slices.ContainsFunc(imp.GetRuns(), func(run *ipfv1.Command_AddRules) bool { return run.GetAction() == string(policy.Allow) }) {
		imported.Action = policy.Allow
	}
	advice.onAddition(s.state().State, imported)
	return stream.SendAndClose(&ipfv1.ImportRulesResponse{
		Added: result.GetCount(), Updated: result.GetUpdated(), Unchanged: result.GetUnchanged(), Expired: result.GetExpired(),
		Notes: advice.list(), Stale: stale,
	})
}

func parseRun(scope *ipfv1.Scope, run *ipfv1.RuleRun) (*ipfv1.Command_AddRules, error) {
	terms, err := wire.ParseTerms(&ipfv1.Rule{
		Scope: scope, Action: run.GetAction(), Source: cmp.Or(run.GetSource(), string(policy.Manual)), Reason: run.GetReason(),
	})
	if err != nil {
		return nil, err
	}
	add := addCommand(terms)
	if add.CreatedAt = run.GetCreatedAt(); add.CreatedAt != nil && !add.CreatedAt.IsValid() {
		return nil, errs.BadValue("creation time", add.CreatedAt.AsTime().String(), "out of range")
	}
	if run.GetAuthor() != "" {
		if add.Author, err = parse.Name("author", run.GetAuthor()); err != nil {
			return nil, err
		}
	}
	for _, text := range run.GetPrefixes() {
		p, _, err := policy.ParseRulePrefix(text)
		if err != nil {
			return nil, err
		}
		add.Prefixes = wire.AppendPrefix(add.Prefixes, p)
	}
	return add, setLifetime(add, run.GetTtl(), run.GetExpiresAt())
}
