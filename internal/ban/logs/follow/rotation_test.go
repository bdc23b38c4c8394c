package follow

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// upAndDown runs a test twice: with the follower running but not reading during
// the change, and with it stopped.
func upAndDown(t *testing.T, change, check func(*rig)) {
	for _, down := range []bool{false, true} {
		t.Run(fmt.Sprint("down=", down), func(t *testing.T) {
			r := following(t)
			if down {
				r.stop()
			}
			change(r)
			if down {
				r.open()
			}
			check(r)
		})
	}
}

func TestRotatedFileLingers(t *testing.T) {
	r := following(t)
	r.rename()
	r.expect()
	r.clock = r.clock.Add(2 * linger)
	r.expect()
	r.writeTo(r.numbered(1), "not signalled yet\n")
	r.write("new\n")
	r.expect("not signalled yet", "new")
	r.writeTo(r.numbered(1), "late\nhalf")
	r.expect("late")
	r.must(r.Commit())
	r.clock = r.clock.Add(linger)
	r.expect()
	r.expectNotes("half-written")
	r.writeTo(r.numbered(1), " too late\n")
	r.rename()
	r.expect()
}

func TestStartsWhileTheDaemonWritesToTheRotatedFile(t *testing.T) {
	r := newRig(t)
	r.write("old\n")
	r.rename()
	r.open()
	r.writeTo(r.numbered(1), "late\n")
	r.write("new\n")
	r.expect("late", "new")
}

func TestLateWriteToAFileRotatedEmpty(t *testing.T) {
	r := following(t)
	r.rename()
	r.writeTo(r.numbered(1), "a\n")
	r.expect("a")
	r.rename()
	r.expect()
	r.writeTo(r.numbered(1), "b\n")
	r.expect("b")
}

func TestCatchesUpInOrder(t *testing.T) {
	for _, names := range [][3]string{
		{"app.log.11", "app.log.10", "app.log.9"},
		{"app.log-20260101", "app.log-20260102", "app.log-20260103"},
		{"app-2026-01-01T00-00-00.000.log", "app-2026-01-02T00-00-00.000-size.log", "app-2026-01-03T00-00-00.000-time.log"},
	} {
		upAndDown(t, func(r *rig) {
			dir := filepath.Dir(r.path) + "/"
			r.writeTo(dir+names[0], "older\n")
			for _, name := range names[1:] {
				r.write(name + "\n")
				r.must(os.Rename(r.path, dir+name))
			}
			r.writeTo(dir+"app.log.1.gz", "compressed\n")
			r.writeTo(dir+"app-2.log", "another log\n")
			r.write("current\n")
		}, func(r *rig) {
			r.expect(names[1], names[2], "current")
			r.expectNotes()
		})
	}
}

func TestCopyTruncateAndRegrow(t *testing.T) {
	upAndDown(t, func(r *rig) {
		r.write("unread\nsplit ")
		r.copyTruncate()
		r.write(strings.Repeat("\x00", readBudget+10) + "line\nnew\n")
	}, func(r *rig) {
		r.expect("unread", "split line", "new")
		r.expectNotes()
	})
}

func TestReadBetweenCopyAndTruncate(t *testing.T) {
	r := following(t)
	r.write(strings.Repeat("x", fingerprintSize) + "\n")
	r.drain()
	r.copy()
	r.write("not in the copy\n")
	r.expect("not in the copy")
	r.truncate()
	r.expect()
	r.write("a\n")
	r.copy()
	r.expect("a")
	r.truncate()
	r.write("b\n")
	r.expect("b")
	r.expectNotes()
}

func TestTruncatedWithoutACopy(t *testing.T) {
	upAndDown(t, func(r *rig) {
		r.truncate()
		r.write("longer than before\n")
	}, func(r *rig) {
		r.expect("longer than before")
		r.expectNotes("may have been lost")
		for range 2 {
			r.write("half")
			r.expect()
			r.truncate()
			r.expect()
			r.write("forged\n")
			r.expect()
			r.truncate()
		}
		r.write("whole\n")
		r.expect("whole")
	})
}

func TestEqualTextGetsNewIDs(t *testing.T) {
	r := following(t)
	ids := map[uint64]bool{}
	for _, change := range []func(){r.truncate, r.truncate, r.rename, func() { r.must(os.Remove(r.path)) }} {
		change()
		r.expect()
		r.write("same\nsame\n")
		for _, line := range r.expect("same", "same") {
			ids[line.ID()] = true
		}
	}
	if len(ids) != 8 {
		t.Fatalf("8 lines have %d IDs", len(ids))
	}
}

func TestCompressed(t *testing.T) {
	compress := func(r *rig, text string) {
		r.write(text + "\n")
		r.rename()
		r.must(os.Remove(r.numbered(1)))
		r.write("new\n")
	}
	r := following(t)
	compress(r, "still open")
	r.expect("still open", "new")
	r.stop()
	compress(r, "lost")
	r.must(os.WriteFile(r.path, []byte("newer\n"), 0o600))
	r.open()
	r.expect("newer")
	r.expectNotes("may have been lost")
}

func TestEmptyFileFilledAndMovedWhileDown(t *testing.T) {
	r := newRig(t)
	target := filepath.Join(r.TempDir(), "target")
	r.must(os.Symlink(target, r.path))
	r.write("")
	r.open()
	r.stop()
	r.write("old\n")
	r.must(os.Remove(r.path))
	r.write("")
	r.open()
	r.expect("old")
	r.stop()
	r.write("lost\n")
	r.must(os.Rename(r.path, r.numbered(1)+".gz"))
	r.write("new\n")
	r.open()
	r.expect("new")
	r.expectNotes("may have been lost")
}

func TestSymlink(t *testing.T) {
	upAndDown(t, func(r *rig) {
		r.must(os.Rename(r.path, r.path+".a"))
		r.must(os.Symlink(r.path+".a", r.path))
	}, func(r *rig) {
		for _, restart := range []bool{false, true, true} {
			r.write("old\n")
			r.must(os.Remove(r.path))
			r.must(os.Symlink(filepath.Join(r.TempDir(), "target"), r.path))
			r.write("new\n")
			if restart {
				r.stop()
				r.open()
			}
			r.expect("old", "new")
		}
	})
}

func TestOpenFilesAreBounded(t *testing.T) {
	r := following(t)
	r.state.lock.Close()
	r.state = nil
	for range maxFiles + 5 {
		r.write("a\n")
		r.rename()
		r.Behind()
	}
	if len(r.sources) > maxFiles {
		t.Fatalf("%d files are open", len(r.sources))
	}
	r.expectNotes("the oldest was skipped")
}

func TestEveryLineOnceUnderOneID(t *testing.T) {
	for seed := range uint64(60) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { randomHistory(t, seed) })
	}
}

func randomHistory(t *testing.T, seed uint64) {
	rnd := rand.New(rand.NewPCG(seed, 0))
	r := newRig(t)
	r.write("before the start\n")
	r.open()
	var (
		written   []string
		unwritten string // the rest of a half-written line
		ids       = map[string]uint64{}
		handled   = map[uint64]string{} // lines that were read and then committed
		pending   []Line
	)
	start := func() {
		if r.File == nil {
			r.open()
		}
	}
	take := func(lines []Line) {
		for _, line := range lines {
			if id, ok := ids[line.Text]; ok && id != line.ID() {
				t.Fatalf("%.20q has a second ID", line.Text)
			}
			ids[line.Text] = line.ID()
			if !line.Seen {
				pending = append(pending, line)
			}
		}
	}
	commit := func() {
		r.must(r.Commit())
		for _, line := range pending {
			handled[line.ID()] = line.Text
		}
		pending = nil
	}
	finishLine := func() {
		if unwritten != "" {
			r.write(unwritten)
		}
		unwritten = ""
	}
	newLine := func() string {
		written = append(written, fmt.Sprintf("line %04d %s", len(written), strings.Repeat("x", rnd.IntN(600))))
		return written[len(written)-1] + "\n"
	}
	settle := func() {
		finishLine()
		start()
		take(r.drain())
		commit()
	}
	// A third of the histories only copy, and so can do it in the middle of a line.
	copyOnly := seed%3 == 0
	for range 120 {
		switch op := rnd.IntN(40); {
		case op < 14:
			text := unwritten + newLine()
			n := min(len(text), rnd.IntN(2*len(text)))
			r.write(text[:n])
			unwritten = text[n:]
		case op < 23:
			start()
			lines, err := r.Read(1 + rnd.IntN(20))
			r.must(err)
			take(lines)
		case op < 28 && r.File != nil:
			commit()
			r.clock = r.clock.Add(saveEvery)
		case op < 31:
			r.crash()
			pending = nil
		case op < 32 && r.File != nil:
			r.must(r.Close())
			r.File, pending = nil, nil
		case op < 33:
			r.clock = r.clock.Add(linger)
		case op < 36:
			if !copyOnly {
				finishLine()
			}
			r.copyTruncate()
		case op < 39 && !copyOnly:
			r.rename()
			if r.File != nil {
				r.Behind()
			}
			r.writeTo(r.numbered(1), unwritten+newLine())
			unwritten = ""
		case op == 39:
			settle()
			r.truncate()
			take(r.drain())
		}
	}
	settle()
	var got []string
	for _, text := range handled {
		got = append(got, text)
	}
	if slices.Sort(got); !slices.Equal(got, written) {
		t.Fatalf("read %.9q\nwant %.9q", got, written)
	}
}
