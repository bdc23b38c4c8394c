package bench

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"testing"
	"text/tabwriter"
)

func TestMain(m *testing.M) {
	if addr := os.Getenv(floodAddr); addr != "" {
		flood(addr)
	}
	// The harness builds the module that it runs in.
	if err := os.Chdir(".."); err != nil {
		panic(err)
	}
	code := m.Run()
	printReport()
	os.Exit(code)
}

// samples are one contender's results, a round each.
type samples []float64

func (s *samples) add(v float64) { *s = append(*s, v) }

func (s samples) percentile(p int) float64 {
	return slices.Sorted(slices.Values(s))[(len(s)*p+99)/100-1]
}

func (s samples) median() float64 { return s.percentile(50) }

// A row compares ipf with a peer that ran in turns with it.
type row struct {
	work, unit string
	ipf        float64
	peer       string
	theirs     float64
	ratio      float64
	goal       goal // for the ratio
}

// A goal is a bound on a ratio. The zero value is none.
type goal struct{ least, most float64 }

func atLeast(ratio float64) goal { return goal{least: ratio} }
func atMost(ratio float64) goal  { return goal{most: ratio} }

func (g goal) judge(ratio float64) string {
	switch {
	case g == goal{}:
		return ""
	case g.least > 0:
		return fmt.Sprintf("≥ %.2f\t%s", g.least, metOrMissed(ratio >= g.least))
	}
	return fmt.Sprintf("≤ %.2f\t%s", g.most, metOrMissed(ratio <= g.most))
}

func metOrMissed(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

var rows []row

// report adds a row to the table that ends the run.
func report(work, unit string, ipf float64, peer string, theirs float64, g goal) {
	rows = append(rows, row{work, unit, ipf, peer, theirs, ipf / theirs, g})
}

// compare adds a row for samples that were taken in turns. Its ratio is the median
// of each turn's, since a machine may change its pace from one turn to the next.
func compare(work, unit string, ipf samples, peer string, theirs samples, g goal) {
	var ratios samples
	for i := range ipf {
		ratios.add(ipf[i] / theirs[i])
	}
	rows = append(rows, row{work, unit, ipf.median(), peer, theirs.median(), ratios.median(), g})
}

func printReport() {
	if len(rows) == 0 {
		return
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\nWORK\tUNIT\tIPF\tAGAINST\tTHEIRS\tRATIO\tGOAL\t")
	for _, r := range rows {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%.2f\t%s\n", r.work, r.unit, figure(r.ipf), r.peer, figure(r.theirs), r.ratio, r.goal.judge(r.ratio))
	}
	_ = w.Flush() // to a terminal
}

// figure keeps three digits, or the whole number.
func figure(v float64) string {
	if v >= 100 {
		return strconv.FormatFloat(v, 'f', 0, 64)
	}
	return strconv.FormatFloat(v, 'g', 3, 64)
}
