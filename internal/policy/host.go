package policy

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
)

// A hostIndex finds the application for a request. Its keys are hosts, with
// *.example.com as .example.com; its values are ordered longest path prefix first.
type hostIndex map[string][]*App

// newHostIndex fails if two applications claim the same requests.
func newHostIndex(apps iter.Seq[*App]) (hostIndex, error) {
	index := hostIndex{}
	for app := range apps {
		for _, host := range app.Hosts {
			key := strings.TrimPrefix(host, "*")
			i, taken := slices.BinarySearchFunc(index[key], app, func(a, b *App) int {
				return cmp.Compare(b.PathPrefix, a.PathPrefix) // a prefix sorts after the paths below it
			})
			if taken {
				return nil, errs.Exists.Errorf("applications %q and %q cannot both serve %s%s",
					index[key][i].Name, app.Name, host, app.PathPrefix)
			}
			index[key] = slices.Insert(index[key], i, app)
		}
	}
	return index, nil
}

// find tries the canonical host itself, then ever shorter wildcards, then "*".
func (x hostIndex) find(host, path string) *App {
	for len(x) > 0 {
		if len(host) <= parse.MaxNameLen {
			for _, app := range x[host] {
				if isUnder(path, app.PathPrefix) {
					return app
				}
			}
		}
		if host == "" {
			break
		}
		if dot := strings.IndexByte(host[1:], '.'); dot >= 0 {
			host = host[1+dot:]
		} else {
			host = ""
		}
	}
	return nil
}
