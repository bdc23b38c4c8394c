package api

import (
	"cmp"
	"encoding/base64"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
)

const (
	defaultPageSize = 100
	maxPageSize     = 1000
	maxPageBytes    = 1 << 20 // for items whose size varies widely
)

// A pageRequest is the request of any call that lists something.
type pageRequest interface {
	GetPageSize() uint32
	GetPageToken() string
}

// parsePage returns the size of the page, and the key of the last item before
// it. Going by key, a page neither skips nor repeats items when others change.
func parsePage(req pageRequest) (size int, after string, err error) {
	key, err := base64.RawURLEncoding.DecodeString(req.GetPageToken())
	if err != nil {
		return 0, "", badPageToken(req)
	}
	return int(min(cmp.Or(req.GetPageSize(), defaultPageSize), maxPageSize)), string(key), nil
}

func pageToken(lastKey string) string { return base64.RawURLEncoding.EncodeToString([]byte(lastKey)) }

func badPageToken(req pageRequest) error {
	return errs.BadValue("page token", req.GetPageToken(), "it is not from an earlier page")
}

// A ruleWindow is which part of a filter's rules to return, in order of id.
type ruleWindow struct {
	NewestFirst bool
	After       uint64 // start past this id, in the window's order; 0 for the beginning
	Skip        int    // or leave out this many rules
	Size        int
}

// A rulePage is the rules in a [ruleWindow].
type rulePage struct {
	Rules []*policy.Rule
	More  bool // others follow
	Total int  // how many the filter selects; not counted if the window starts after an id
}

// pageOfRules returns a window on the rules that f selects. Without a filter it visits
// only the page's rules and the expired ones; with one, each candidate once.
func pageOfRules(s *policy.State, f policy.Filter, w ruleWindow, now time.Time) (page rulePage, err error) {
	if w.After != 0 {
		w.Skip = 0
	}
	// Each of the three returns one rule more than the window holds, if there is one.
	switch {
	case f.IsZero():
		page = pageOfAll(s, w, now)
	case w.NewestFirst:
		page, err = pageFromEnd(s, f, w, now)
	default:
		page, err = pageFromStart(s, f, w, now)
	}
	if len(page.Rules) > w.Size {
		page.Rules, page.More = page.Rules[:w.Size], true
	}
	if w.After != 0 {
		page.Total = 0
	}
	return page, err
}

func pageOfAll(s *policy.State, w ruleWindow, now time.Time) (page rulePage) {
	count, at, order := s.RuleCount(), s.RuleAt, cmp.Compare[uint64]
	if w.NewestFirst {
		at, order = func(i int) *policy.Rule { return s.RuleAt(count - 1 - i) }, func(a, b uint64) int { return cmp.Compare(b, a) }
	}
	next := w.Skip
	if w.After != 0 {
		next = sort.Search(count, func(i int) bool { return order(at(i).ID, w.After) > 0 })
	} else {
		expired := s.Expired(now)
		page.Total = count - len(expired)
		slices.SortFunc(expired, order)
		for _, id := range expired { // each expired rule before the page shifts it by one
			if next < count && order(id, at(next).ID) <= 0 {
				next++
			}
		}
	}
	for ; next < count && len(page.Rules) <= w.Size; next++ {
		if r := at(next); !r.Expired(now) {
			page.Rules = append(page.Rules, r)
		}
	}
	return page
}

func pageFromStart(s *policy.State, f policy.Filter, w ruleWindow, now time.Time) (page rulePage, err error) {
	rules, err := s.Select(f, w.After, now)
	if err != nil {
		return page, err
	}
	for r := range rules {
		if page.Total++; len(page.Rules) > w.Size {
			if w.After != 0 {
				break
			}
		} else if page.Total > w.Skip {
			page.Rules = append(page.Rules, r)
		}
	}
	return page, nil
}

func pageFromEnd(s *policy.State, f policy.Filter, w ruleWindow, now time.Time) (page rulePage, err error) {
	rules, err := s.Select(f, 0, now)
	if err != nil {
		return page, err
	}
	// The rules come oldest first, so keep the last of them in a ring.
	ring := make([]*policy.Rule, min(w.Skip, s.RuleCount())+w.Size+1)
	end := cmp.Or(w.After, math.MaxUint64)
	for r := range rules {
		if r.ID >= end {
			break
		}
		ring[page.Total%len(ring)] = r
		page.Total++
	}
	for i := page.Total - 1 - w.Skip; i >= 0 && len(page.Rules) <= w.Size; i-- {
		page.Rules = append(page.Rules, ring[i%len(ring)])
	}
	return page, nil
}
