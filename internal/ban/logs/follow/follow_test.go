package follow

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ipf-cluster/ipf/internal/util/errs"
)

// A rig plays the daemon, logrotate and the clock around one File.
type rig struct {
	testing.TB
	*File
	path, stateDir string
	clock          time.Time
}

func newRig(t testing.TB) *rig {
	r := &rig{TB: t, path: filepath.Join(t.TempDir(), "app.log"), stateDir: t.TempDir(), clock: time.Now()}
	t.Cleanup(r.crash)
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) open() {
	r.Helper()
	f, err := Open(r.path, r.stateDir, "key")
	r.must(err)
	f.now, f.saved = func() time.Time { return r.clock }, r.clock
	r.File = f
}

func (r *rig) crash() {
	if r.File != nil {
		r.release()
		r.File = nil
	}
}

func (r *rig) stop() {
	r.Helper()
	r.must(r.Commit())
	r.must(r.Close())
}

// touch gives each change a later time than the last, however coarse the file system's clock is.
func (r *rig) touch(path string) {
	r.clock = r.clock.Add(time.Millisecond)
	r.must(os.Chtimes(path, r.clock, r.clock))
}

func (r *rig) writeTo(path, text string) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	r.must(err)
	_, err = file.WriteString(text)
	r.must(errors.Join(err, file.Close()))
	r.touch(path)
}

func (r *rig) write(text string) { r.writeTo(r.path, text) }

func (r *rig) numbered(n int) string { return fmt.Sprintf("%s.%d", r.path, n) }

// shift makes room for app.log.1.
func (r *rig) shift() {
	for n := 100; n > 0; n-- {
		if err := os.Rename(r.numbered(n), r.numbered(n+1)); !errors.Is(err, fs.ErrNotExist) {
			r.must(err)
		}
	}
}

func (r *rig) rename() {
	r.shift()
	r.must(os.Rename(r.path, r.numbered(1)))
	r.write("")
}

func (r *rig) copy() {
	r.shift()
	data, err := os.ReadFile(r.path)
	r.must(err)
	r.writeTo(r.numbered(1), string(data))
}

func (r *rig) truncate() {
	r.must(os.Truncate(r.path, 0))
	r.touch(r.path)
}

func (r *rig) copyTruncate() {
	r.copy()
	r.truncate()
}

func (r *rig) drain() (all []Line) {
	r.Helper()
	for {
		lines, err := r.Read(100)
		r.must(err)
		if all = append(all, lines...); lines == nil && r.Behind() == 0 {
			return all
		}
	}
}

// expect reads everything, and compares the lines that are not Seen with want.
func (r *rig) expect(want ...string) []Line {
	r.Helper()
	lines := slices.DeleteFunc(r.drain(), func(l Line) bool { return l.Seen })
	if got := texts(lines); !slices.Equal(got, want) {
		r.Fatalf("read %.80q, want %.80q; notes: %q", got, want, r.Notes())
	}
	return lines
}

func (r *rig) expectNotes(want ...string) {
	r.Helper()
	if got := r.Notes(); !slices.EqualFunc(got, want, strings.Contains) {
		r.Fatalf("notes are %q, want %q", got, want)
	}
}

func texts(lines []Line) (texts []string) {
	for _, l := range lines {
		if l.TooLong {
			l.Text += "(too long)"
		}
		if l.Seen {
			l.Text += "(seen)"
		}
		texts = append(texts, l.Text)
	}
	return texts
}

// following returns a rig that has read and committed one line.
func following(t testing.TB) *rig {
	r := newRig(t)
	r.write("")
	r.open()
	r.write("first\n")
	r.expect("first")
	r.must(r.Commit())
	return r
}

func TestStartsAtTheEnd(t *testing.T) {
	for name, tc := range map[string]struct {
		before string
		want   []string
	}{
		"after a line":    {"old\n", []string{"old(seen)", "end"}},
		"in a line":       {"old\nhalf ", []string{"old(seen)", "half end"}},
		"in the first":    {bom + "half ", []string{"half end"}},
		"in a long line":  {"old\n" + strings.Repeat("x", 3*MaxLine), []string{"(too long)"}},
		"after a padding": {strings.Repeat("\x00", 3*MaxLine) + "half ", []string{"half end"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.write(tc.before)
			r.open()
			r.crash()
			r.write("end\n")
			r.open()
			if got := texts(r.drain()); !slices.Equal(got, tc.want) {
				t.Fatalf("read %.80q, want %q", got, tc.want)
			}
		})
	}
}

func TestContextIsWholeLines(t *testing.T) {
	r := newRig(t)
	r.stateDir = ""
	line := strings.Repeat("x", 99)
	r.write(strings.Repeat(line+"\n", 5000))
	r.open()
	if got := texts(r.drain()); !slices.Equal(got, slices.Repeat([]string{line + "(seen)"}, contextSize/100)) {
		t.Fatalf("read %d lines, from %q", len(got), got[0])
	}
}

func TestOpenErrors(t *testing.T) {
	r := following(t)
	dir := filepath.Dir(r.path)
	r.must(syscall.Mkfifo(dir+"/pipe", 0o600))
	r.must(os.WriteFile(dir+"/secret", nil, 0))
	cases := map[string]string{dir: "is a folder", dir + "/pipe": "not a regular file", dir + "/no/log": "the folder of", r.path + "/log": "not a directory"}
	if os.Getuid() != 0 {
		cases[dir+"/secret"] = "permission denied"
	}
	for path, want := range cases {
		if _, err := Open(path, "", ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Open(%s) = %v, want %q", path, err, want)
		}
	}
	if _, err := Open(r.path, r.stateDir, "key"); !errors.Is(err, errs.InUse) {
		t.Errorf("a second follower got %v", err)
	}
	other, err := Open(r.path, r.stateDir, "other key")
	r.must(err)
	r.must(other.Close())
}

func TestWaitsForTheFile(t *testing.T) {
	r := newRig(t)
	r.writeTo(r.numbered(1), "old\n")
	r.open()
	r.expect()
	r.expectNotes("waiting for")
	r.expect()
	r.expectNotes()
	r.crash()
	r.write("a\n")
	r.rename()
	r.write("b\n")
	r.open()
	r.expect("a", "b")
}

func TestWaitsForPermission(t *testing.T) {
	if os.Getuid() == 0 {
		t.Skip("root can read anything")
	}
	r := following(t)
	r.rename()
	r.write("new\n")
	r.must(os.Chmod(r.path, 0))
	r.writeTo(r.numbered(1), "late\n")
	r.expect("late")
	r.expectNotes("permission denied")
	r.must(os.Chmod(r.path, 0o600))
	r.expect("new")
}

func TestCommitCatchesUp(t *testing.T) {
	r := following(t)
	r.clock = r.clock.Add(saveEvery)
	r.expect()
	r.crash()
	r.open()
	r.write("a\n")
	before := r.expect("a")
	r.must(r.Close())
	r.open()
	if after := r.expect("a"); after[0] != before[0] {
		t.Fatalf("%v came back as %v", before, after)
	}
	r.stop()
	r.open()
	r.expect()
}

func TestDamagedState(t *testing.T) {
	for _, damage := range []string{"", "[]", "[null]", "[{}]", `[{"Seed":"a","Path":"/a","Committed":{"Offset":-1}}]`} {
		r := following(t)
		path := r.state.path
		r.stop()
		r.must(os.WriteFile(path, []byte(damage), 0o600))
		r.open()
		r.expectNotes("damaged")
		r.write("a\n")
		r.expect("a")
	}
}

func TestNoLineBeforeItsIDIsSaved(t *testing.T) {
	r := following(t)
	r.must(os.RemoveAll(r.stateDir))
	r.rename()
	r.write("a\n")
	if lines, err := r.Read(1); lines != nil || err == nil {
		t.Fatalf("Read = %v, %v", lines, err)
	}
	r.must(os.Mkdir(r.stateDir, 0o700))
	r.expect("a")
}

func BenchmarkIdle(b *testing.B) {
	r := following(b)
	for b.Loop() {
		_, _ = r.Read(100)
	}
}

func BenchmarkRead(b *testing.B) {
	r := following(b)
	r.write(strings.Repeat(strings.Repeat("x", 119)+"\n", b.N))
	b.ResetTimer()
	for r.Behind() > 0 {
		_, _ = r.Read(1000)
	}
}
