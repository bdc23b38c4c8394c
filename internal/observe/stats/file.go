package stats

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// The file is a series of length-prefixed GetStatsResponse messages, one for each step,
// compressed with gzip, which also adds a checksum.
const (
	maxSavedStep  = 1 << 20 // bytes; a step takes under a tenth of that
	maxSavedSteps = 4096
)

// save replaces the file at path. After a crash it is either the old one or the new.
func (h history) save(path string) error {
	unfinished := path + ".tmp"
	file, err := os.OpenFile(unfinished, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err = errors.Join(h.write(file), file.Sync(), file.Close()); err == nil {
		err = os.Rename(unfinished, path)
	}
	if err != nil {
		_ = os.Remove(unfinished) // a full disk needs the room
	}
	return err
}

func (h history) write(w io.Writer) error {
	buffered := bufio.NewWriter(w)
	zipped, _ := gzip.NewWriterLevel(buffered, gzip.BestSpeed) // the level is valid
	for step, periods := range map[time.Duration][]*period{fineStep: h.fine, coarseStep: h.coarse} {
		for _, p := range periods {
			q := Query{first: p.start, step: step, steps: 1, top: MaxTop}
			if _, err := protodelim.MarshalTo(zipped, q.describe(p, []Counts{p.total})); err != nil {
				return err
			}
		}
	}
	if err := zipped.Close(); err != nil {
		return err
	}
	return buffered.Flush()
}

// loadHistory reads all of a file that [history.save] wrote, or none of it. A missing
// file is an empty history.
func loadHistory(path string) (history, error) {
	file, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return history{}, nil
	} else if err != nil {
		return history{}, err
	}
	defer file.Close()
	zipped, err := gzip.NewReader(file)
	if err != nil {
		return history{}, err
	}
	var h history
	in := bufio.NewReader(zipped)
	for range maxSavedSteps {
		var saved ipfv1.GetStatsResponse
		switch err := (protodelim.UnmarshalOptions{MaxSize: maxSavedStep}).UnmarshalFrom(in, &saved); {
		case errors.Is(err, io.EOF):
			return h, nil
		case err != nil:
			return history{}, err
		case len(saved.GetSeries()) != 1:
			return history{}, errors.New("a step has no time")
		}
		p := periodOf(&saved, saved.GetSeries()[0].GetTime().GetSeconds())
		switch time.Duration(saved.GetStepSeconds()) * time.Second {
		case fineStep:
			h.fine = extend(h.fine, p, fineStep, fineSpan)
		case coarseStep:
			h.coarse = extend(h.coarse, p, coarseStep, coarseSpan)
		}
	}
	return history{}, fmt.Errorf("it has more than %d steps", maxSavedSteps)
}
