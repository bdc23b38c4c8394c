package logstore

import (
	"errors"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

func other(kind Kind) Kind { return map[Kind]Kind{Bolt: WAL, WAL: Bolt}[kind] }

// filledFolder returns a data folder with a closed store, and what that holds.
func filledFolder(t *testing.T, kind Kind) (dir string, m *model) {
	r, dir, m := rand.New(rand.NewPCG(2, 2)), t.TempDir(), newModel()
	s := mustOpen(t, dir, kind)
	for len(m.entries) < 20 || len(m.values) < len(keys) {
		m.change(t, s, r)
	}
	must(t, s.Close())
	return dir, m
}

// requireOnly requires the folder to have one store and nothing beside it.
func (m *model) requireOnly(t *testing.T, dir string, kind Kind) {
	t.Helper()
	s := mustOpen(t, dir, "")
	defer s.Close()
	if files, err := os.ReadDir(dir); s.Kind != kind || len(files) != 1 {
		t.Fatalf("the store is %s, in %v (%v); want %s alone", s.Kind, files, err, kind)
	}
	m.requireIn(t, s)
}

func TestANewFolderGetsBolt(t *testing.T) {
	t.Parallel()
	newModel().requireOnly(t, t.TempDir(), Bolt)
}

func TestConvertThereAndBack(t *testing.T) {
	onBoth(t, func(t *testing.T, kind Kind) {
		dir, m := filledFolder(t, kind)
		if _, err := Open(dir, other(kind)); !errors.Is(err, errs.Invalid) || !strings.Contains(err.Error(), "ipf-node convert") {
			t.Errorf("a flag that contradicts the folder: %v", err)
		}
		for _, to := range []Kind{other(kind), other(kind), kind} {
			_, err := Convert(dir, to)
			must(t, err)
			m.requireOnly(t, dir, to)
		}

		defer mustOpen(t, dir, kind).Close()
		if _, err := Convert(dir, other(kind)); !errors.Is(err, ErrLocked) {
			t.Errorf("converting the folder of a running node: %v", err)
		}
	})
}

func TestConvertThatWasCutShort(t *testing.T) {
	onBoth(t, func(t *testing.T, from Kind) {
		to := other(from)
		for _, c := range []struct {
			source, target string // what each store's name ends in
			opens          bool
		}{{"", newSuffix, true}, {oldSuffix, newSuffix, false}, {oldSuffix, "", true}, {"", "", false}} {
			dir, m := filledFolder(t, from)
			twin, _ := filledFolder(t, to)
			must(t, os.Rename(to.Path(twin), to.Path(dir)+c.target))
			if c.source != "" {
				must(t, os.Rename(from.Path(dir), from.Path(dir)+c.source))
			}
			s, err := Open(dir, "")
			if (err == nil) != c.opens {
				t.Fatalf("%+v: Open: %v", c, err)
			} else if err == nil {
				m.requireIn(t, s)
				must(t, s.Close())
			}

			_, err = Convert(dir, to)
			if c.source == c.target { // no conversion leaves two stores, so nothing says which is right
				if err == nil || !strings.Contains(err.Error(), "two logs") {
					t.Errorf("two stores: %v", err)
				}
				continue
			}
			must(t, err)
			m.requireOnly(t, dir, to)
		}
	})
}
