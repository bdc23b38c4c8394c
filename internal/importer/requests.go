package importer

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"path/filepath"
	"slices"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/format/iplist"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Requests yields the stream that imports the list, in messages of well under 1 MiB.
func (im *Import) Requests(requestID string) iter.Seq[*ipfv1.ImportRulesRequest] {
	const messageSize, runSize = 256 << 10, 4096
	return func(yield func(*ipfv1.ImportRulesRequest) bool) {
		o := im.options
		if !yield(&ipfv1.ImportRulesRequest{RequestId: requestID, Scope: o.Scope, DryRun: o.DryRun, Name: filepath.Base(o.Name)}) {
			return
		}
		req, size := &ipfv1.ImportRulesRequest{}, 0
		for run := range im.Runs(runSize) {
			size += len(run.Reason) + len(run.Author) + 64
			for _, text := range run.Prefixes {
				size += len(text) + 2
			}
			if req.Runs = append(req.Runs, run); size >= messageSize {
				if !yield(req) {
					return
				}
				req, size = &ipfv1.ImportRulesRequest{}, 0
			}
		}
		if size > 0 {
			yield(req)
		}
	}
}

// Runs yields the list's rules in runs of at most n.
func (im *Import) Runs(n int) iter.Seq[*ipfv1.RuleRun] {
	return func(yield func(*ipfv1.RuleRun) bool) {
		for _, run := range im.list.Runs {
			for texts := range entryTexts(run, n) {
				r := im.ruleRun(run)
				if r.Prefixes = texts; !yield(r) {
					return
				}
			}
		}
	}
}

// entryTexts yields a run's prefixes, autonomous systems and lists as the API spells them, n at a time.
func entryTexts(run iplist.Run, n int) iter.Seq[[]string] {
	return func(yield func([]string) bool) {
		_ = yieldTexts(yield, run.Prefixes, n, netip.Prefix.String) &&
			yieldTexts(yield, run.ASNs, n, func(asn uint32) string { return fmt.Sprint("AS", asn) }) &&
			yieldTexts(yield, run.Lists, n, func(name string) string { return "@" + name })
	}
}

func yieldTexts[T netip.Prefix | uint32 | string](yield func([]string) bool, values []T, n int, format func(T) string) bool {
	for chunk := range slices.Chunk(values, n) {
		texts := make([]string, len(chunk))
		for i, v := range chunk {
			texts[i] = format(v)
		}
		if !yield(texts) {
			return false
		}
	}
	return true
}

// ruleRun converts a run, less its prefixes. The options fill in what the file leaves out.
func (im *Import) ruleRun(run iplist.Run) *ipfv1.RuleRun {
	r := &ipfv1.RuleRun{Action: string(run.Action), Reason: cmp.Or(run.Reason, im.options.Reason), Source: string(run.Source), Author: run.Author}
	switch {
	case run.Forever:
		r.Ttl = "never"
	case !run.Expires.IsZero():
		r.ExpiresAt = timestamppb.New(run.Expires)
	default:
		r.Ttl, r.ExpiresAt = im.options.TTL, im.options.ExpiresAt
	}
	if !run.Created.IsZero() {
		r.CreatedAt = timestamppb.New(run.Created)
	}
	return r
}
