package iplist

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go4.org/netipx"

	"github.com/ipf-cluster/ipf/internal/policy"
)

func dataFile(tb testing.TB, name string) []byte {
	tb.Helper()
	dir := os.Getenv("IPF_TEST_DATA")
	if dir == "" {
		tb.Skip("IPF_TEST_DATA is not set")
	}
	data, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

func TestPublishedLists(t *testing.T) {
	for _, row := range strings.Split(strings.TrimSpace(string(dataFile(t, "expected.tsv"))), "\n")[1:] {
		name, want, _ := strings.Cut(row, "\t")
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			list, err := Read(bytes.NewReader(dataFile(t, name)), Options{Action: policy.Deny})
			if err != nil {
				t.Fatal(err)
			}
			t.Log(list.Format, list.Notes)
			if list.Broken > 0 || !list.Complete {
				t.Errorf("%d broken, complete %t: %v", list.Broken, list.Complete, list.BrokenEntries)
			}
			var denied netipx.IPSetBuilder
			for _, run := range list.Runs {
				for _, p := range run.Prefixes {
					if run.Action == policy.Deny {
						denied.AddPrefix(p)
					}
				}
			}
			set, err := denied.IPSet()
			if err != nil {
				t.Fatal(err)
			}
			digest := sha256.New()
			for _, r := range set.Ranges() {
				version := map[bool]int{true: 4, false: 6}[r.From().Is4()]
				fmt.Fprintln(digest, version, new(big.Int).SetBytes(r.From().AsSlice()), new(big.Int).SetBytes(r.To().AsSlice()))
			}
			denies := list.Entries - list.Stated[policy.Allow]
			if got := fmt.Sprintf("%d\t%d\t%x", denies, len(set.Ranges()), digest.Sum(nil)[:8]); got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		})
	}
}

func TestAmazonRanges(t *testing.T) {
	data := dataFile(t, "lists/aws_ip-ranges.json")
	all, err := Read(bytes.NewReader(data), Options{Action: policy.Allow})
	if err != nil || len(all.Notes) != 1 {
		t.Fatal(err, all)
	}
	some, err := Read(bytes.NewReader(data), Options{Action: policy.Allow, Select: []string{"service=cloudfront_origin_facing"}})
	if err != nil {
		t.Fatal(err)
	}
	if want := bytes.Count(data, []byte(`"CLOUDFRONT_ORIGIN_FACING"`)); some.Entries != want || some.Unselected != all.Entries-want || some.Notes != nil {
		t.Errorf("got %d entries, %d unselected and %q; want %d of %d", some.Entries, some.Unselected, some.Notes, want, all.Entries)
	}
}

func benchmarkRead(b *testing.B, data []byte) {
	b.ReportAllocs()
	for b.Loop() {
		if list, err := Read(bytes.NewReader(data), Options{}); err != nil || list.Broken > 0 {
			b.Fatal(err)
		}
	}
}

func BenchmarkRoutingTable(b *testing.B) { benchmarkRead(b, dataFile(b, "big/routing-table.txt.gz")) }

func BenchmarkUnsortedHosts(b *testing.B) {
	for _, lines := range []uint32{1e6, 1e7} {
		b.Run(fmt.Sprint(lines), func(b *testing.B) {
			var data []byte
			for i := range lines {
				n := i * 2654435761
				data = fmt.Appendf(data, "%d.%d.%d.%d\n", byte(n>>24), byte(n>>16), byte(n>>8), byte(n))
			}
			benchmarkRead(b, data)
		})
	}
}
