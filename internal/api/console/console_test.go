package console

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"strings"
	"testing"
)

func request(method, target, etag string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(method, target, nil)
	r.Header.Set("If-None-Match", etag)
	w := httptest.NewRecorder()
	Handler().ServeHTTP(w, r)
	return w
}

func TestAnswers(t *testing.T) {
	etag := request("GET", "/main.js", "").Header().Get("ETag")
	for _, c := range []struct {
		method, target, etag string
		want                 int
	}{
		{"GET", "/", "", http.StatusOK},
		{"HEAD", "/", "", http.StatusOK},
		{"GET", "/main.js", etag, http.StatusNotModified},
		{"GET", "/api.js", etag, http.StatusOK},
		{"POST", "/", "", http.StatusMethodNotAllowed},
		{"GET", "/pages", "", http.StatusNotFound},
		{"GET", "/pages/", "", http.StatusNotFound},
		{"GET", "/../console.go", "", http.StatusNotFound},
	} {
		w := request(c.method, c.target, c.etag)
		if w.Code != c.want || w.Header().Get("Content-Security-Policy") != securityPolicy {
			t.Errorf("%s %s: %d with %v, want %d and the security policy", c.method, c.target, w.Code, w.Header(), c.want)
		}
	}
}

// A browser finds a broken import or a forbidden call only when it gets that far.
func TestFilesAreSelfContained(t *testing.T) {
	reference := regexp.MustCompile(`(?m)(?:^import .* from |src=|href=)"([^"]+)"`)
	forbidden := regexp.MustCompile(`innerHTML|outerHTML|insertAdjacentHTML|document\.write|\beval\(|\sstyle=|@import|url\(`)
	err := fs.WalkDir(static, "static", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		target := strings.TrimPrefix(name, "static")
		w := request("GET", target, "")
		if w.Code != http.StatusOK || w.Header().Get("Content-Type") == "" {
			t.Errorf("%s: %d with %v", target, w.Code, w.Header())
		}
		if found := forbidden.FindString(w.Body.String()); found != "" {
			t.Errorf("%s uses %s", target, found)
		}
		for _, match := range reference.FindAllStringSubmatch(w.Body.String(), -1) {
			if request("GET", path.Join(path.Dir(target), match[1]), "").Code != http.StatusOK {
				t.Errorf("%s refers to %s, which is not embedded", target, match[1])
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}
