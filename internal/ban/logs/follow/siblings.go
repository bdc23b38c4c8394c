package follow

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A sibling is a file that may hold lines once written to the path.
type sibling struct {
	path    string
	info    os.FileInfo
	file    *logFile // nil if it could not be opened
	rotated bool     // it is named like an uncompressed rotation of the latest source
	number  string   // the 1 of name.1
	date    string   // the DATE of name-DATE
}

func (s sibling) compressed() bool {
	return slices.Contains([]string{".gz", ".bz2", ".xz", ".zst"}, filepath.Ext(s.path))
}

// compareAge puts older siblings first. Names count for more than times, because a
// daemon can write to a file after it is rotated.
func compareAge(a, b sibling) int {
	switch {
	case a.number != "" && b.number != "":
		m, _ := strconv.Atoi(a.number)
		n, _ := strconv.Atoi(b.number)
		return cmp.Compare(n, m)
	case a.date != "" && b.date != "":
		return cmp.Compare(a.date, b.date)
	}
	return a.info.ModTime().Compare(b.info.ModTime())
}

// rotatedName matches name.log.1, name.log.old, name.log-DATE and name-DATE.log.
func rotatedName(base string) *regexp.Regexp {
	const date = `(\d{4}-?\d\d-?\d\d[\d._:T-]*)`
	base = strings.ToValidUTF8(base, "\ufffd")
	stem := regexp.QuoteMeta(strings.TrimSuffix(base, filepath.Ext(base)))
	ext := regexp.QuoteMeta(filepath.Ext(base))
	return regexp.MustCompile(`^` + stem + `(?:` + ext + `\.(?:(\d{1,4})|old|bak)|` + ext + `[._-]` + date + `|[._-]` + date + `(?:size|time)?` + ext + `)$`)
}

// IsRotationOf reports whether path is named as a rotation of log would be, compressed or not.
func IsRotationOf(path, log string) bool {
	if (sibling{path: path}).compressed() {
		path = strings.TrimSuffix(path, filepath.Ext(path))
	}
	return filepath.Dir(path) == filepath.Dir(log) && rotatedName(filepath.Base(log)).MatchString(filepath.Base(path))
}

// listSiblings returns the newest siblings of the sources, oldest first and not yet open.
func listSiblings(sources []*source) []sibling {
	var found []sibling
	listed := map[string]bool{}
	for _, s := range slices.Backward(sources) {
		if listed[s.Path] {
			continue
		}
		listed[s.Path] = true
		dir, base := filepath.Split(s.Path)
		pattern := rotatedName(base)
		entries, _ := os.ReadDir(dir) // a source that is then not found gets a note
		for _, entry := range entries {
			info, err := entry.Info()
			if err != nil || !info.Mode().IsRegular() {
				continue
			}
			sib := sibling{path: dir + entry.Name(), info: info}
			if m := pattern.FindStringSubmatch(entry.Name()); m != nil && len(listed) == 1 {
				sib.rotated, sib.number, sib.date = true, m[1], m[2]+m[3]
			}
			known := slices.ContainsFunc(sources, func(s *source) bool { return s.Inode == inode(info) })
			if sib.rotated || known || strings.HasPrefix(entry.Name(), base) {
				found = append(found, sib)
			}
		}
	}
	slices.SortFunc(found, func(a, b sibling) int { return a.info.ModTime().Compare(b.info.ModTime()) })
	found = found[max(0, len(found)-maxFiles):]
	slices.SortStableFunc(found, compareAge)
	return found
}

// A folder is the file at the path and its siblings, opened at one moment.
type folder struct {
	current  *logFile
	err      error // why current is nil
	siblings []sibling
}

// openFolder tries again if it sees a rotation under way.
func openFolder(path string, sources []*source) folder {
	for try := 1; ; try++ {
		d := folder{siblings: listSiblings(sources)}
		d.current, d.err = openLog(path)
		for i, sib := range d.siblings {
			d.siblings[i].file, _ = openLog(sib.path)
		}
		same := func(a, b sibling) bool { return a.path == b.path && os.SameFile(a.info, b.info) }
		if try == 5 || slices.EqualFunc(d.siblings, listSiblings(sources), same) {
			return d
		}
		d.closeExcept(nil)
	}
}

// closeExcept closes the files that none of the sources has taken.
func (d folder) closeExcept(sources []*source) {
	for _, sib := range append(d.siblings, sibling{file: d.current}) {
		if !slices.ContainsFunc(sources, func(s *source) bool { return s.file == sib.file }) {
			sib.file.close()
		}
	}
}
