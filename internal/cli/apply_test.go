package cli

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/crypto/bcrypt"
	"golang.org/x/text/encoding/unicode"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
)

// save-for-windows FROM TO copies a file as UTF-16 with a mark, CRLF and tabs.
func saveForWindows(ts *testscript.TestScript, _ bool, args []string) {
	text := strings.NewReplacer("\n", "\r\n", "    ", "\t").Replace(ts.ReadFile(args[0]))
	data, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(text))
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), data, 0o600))
}

// large-site FILE N writes a site that denies N addresses from 10.0.0.0 on.
func writeLargeSite(ts *testscript.TestScript, _ bool, args []string) {
	n, err := strconv.Atoi(args[1])
	ts.Check(err)
	text := []byte("example.com {\nip_filter {\n")
	for i := range n {
		text = fmt.Appendf(text, "deny 10.%d.%d.%d\n", i>>16, i>>8&255, i&255)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), append(text, "}\n}\n"...), 0o600))
}

// raceCondition gives scripts [race], which holds under the race detector.
func raceCondition(name string) (bool, error) {
	if name != "race" {
		return false, fmt.Errorf("unknown condition %q", name)
	}
	return testutil.HasRaceDetector(), nil
}

func hashPassword(t *testing.T, stdin, flags string) (code int, stdout, stderr string) {
	clearEnv(t)
	var out, errs strings.Builder
	code = Main(t.Context(), strings.Fields("hash-password --cost 4 "+flags), strings.NewReader(stdin), &out, &errs)
	return code, out.String(), errs.String()
}

func TestHashPassword(t *testing.T) {
	for stdin, password := range map[string]string{
		"open sesame":                    "open sesame",
		" spaced \n":                     " spaced ",
		"\ufeffpäss\r\n":                 "päss",
		"\xff\xfep\x00w\x00\r\x00\n\x00": "pw",
	} {
		code, stdout, stderr := hashPassword(t, stdin, "")
		hash := strings.TrimSuffix(stdout, "\n")
		if code != 0 || policy.CheckPasswordHash(hash) != nil || bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) != nil {
			t.Errorf("%q: got %d, %q, %q; want a hash of %q", stdin, code, stdout, stderr, password)
		}
	}
	_, stdout, _ := hashPassword(t, "pw", "-o json")
	var doc map[string]string
	if err := json.Unmarshal([]byte(stdout), &doc); err != nil || bcrypt.CompareHashAndPassword([]byte(doc["hash"]), []byte("pw")) != nil {
		t.Errorf("JSON: got %q, %v", stdout, err)
	}
}

func TestHashPasswordRefuses(t *testing.T) {
	for _, tt := range []struct{ stdin, flags, want string }{
		{"\n", "", "is empty"},
		{"hunter2\nmore\n", "", "several lines"},
		{strings.Repeat("hunter2", 11), "", "longer than 72 bytes"},
		{"hunter2", "--cost 15", "from 4 to 14"},
		{"", "hunter2", "at the prompt"},
	} {
		code, stdout, stderr := hashPassword(t, tt.stdin, tt.flags)
		if code != exitInvalid || stdout != "" || !strings.Contains(stderr, tt.want) || strings.Contains(stderr, "hunter2") {
			t.Errorf("%+v: got %d, %q, %q", tt, code, stdout, stderr)
		}
	}
}
