package egress

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
)

// wantError requires an error with the text, or none if that is empty.
func wantError(t *testing.T, what string, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || (err != nil && !strings.Contains(err.Error(), want)) {
		t.Errorf("%s: got %v, want %q", what, err, want)
	}
}

// The guard is given addresses as text. Nothing is dialled.
func TestGuard(t *testing.T) {
	c := NewClient(CheckAddr)
	for address, want := range map[string]string{
		"169.254.0.1:80":          "link-local",
		"[::ffff:169.254.0.1]:80": "link-local",
		"[64:ff9b::a9fe:1]:80":    "link-local",
		"[fe80::1%eth0]:443":      "link-local",
		"127.0.0.1:80":            "",
		"10.0.0.1:80":             "",
		"[2001:db8::1]:443":       "",
	} {
		wantError(t, address, c.control("tcp", address, nil), want)
	}
	for _, p := range metadataServices {
		wantError(t, p.String(), CheckAddr(p.Addr()), "metadata")
		wantError(t, "mapped "+p.String(), CheckAddr(netip.AddrFrom16(p.Addr().As16())), "metadata")
	}
}

func TestCheckURL(t *testing.T) {
	for text, want := range map[string]string{
		"https://u:s3cret@example.com/a?key=s3cret":  "",
		"HTTP://127.0.0.1:8080":                      "",
		"ftp://u:s3cret@example.com/a?key=s3cret":    "only http and https",
		"file:///lists/a.txt":                        "want http://",
		"u:s3cret@example.com/list":                  "want http://",
		"https://u:s3cret/x@example.com/":            "percent-encoded",
		"http://:80/?s3cret":                         "no host",
		"http://example.com:99999/":                  "port",
		"http://s3cret@169.254.0.1/":                 "link-local",
		"http://[fe80::1%25eth0]/":                   "link-local",
		"http://a/" + strings.Repeat("s3cret", 1000): "longer than",
	} {
		err := Target{URL: text}.CheckURL()
		wantError(t, text, err, want)
		if err != nil && strings.Contains(err.Error(), "s3cret") {
			t.Errorf("a secret is in %q", err)
		}
	}
}

func TestCheckAuthHeader(t *testing.T) {
	for text, want := range map[string]string{
		"":                             "",
		"authorization: Bearer s3cret": "",
		"s3cret":                       "Name: value",
		"Bearer s3cret:x":              "Name: value",
		"Key: ":                        "Name: value",
		"Key: s3cret\r\nOther: x":      "line break",
		"host: s3cret":                 "Host cannot be set",
	} {
		err := CheckAuthHeader(text)
		wantError(t, text, err, want)
		if err != nil && strings.Contains(err.Error(), "s3cret") {
			t.Errorf("a secret is in %q", err)
		}
	}
}

func TestRedact(t *testing.T) {
	for text, want := range map[string]string{
		"https://example.com/list.txt":            "https://example.com/list.txt",
		"https://me:pw@example.com/a?k=v&f=csv#x": "https://me:xxxxx@example.com/a?k=xxxxx&f=xxxxx",
		"https://token@example.com/?token":        "https://xxxxx@example.com/?xxxxx",
		"https://token:@example.com/?dG9rZW4=":    "https://xxxxx@example.com/?xxxxx",
		"https://me:p/w@example.com":              "xxxxx",
	} {
		if got := (Target{URL: text}).Redacted(); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestDescribeHidesSecrets(t *testing.T) {
	target := Target{URL: "https://me:hunter2@example.com/?key=a%2Fb%2Fc&v=4", AuthHeader: "Authorization: Bearer opensesame"}
	got := target.RedactError(errors.New(`404: hunter2 a/b/c a%2Fb%2Fc opensesame "/next?signature=zzz" ` + "\xff"))
	if want := `404: xxxxx xxxxx xxxxx xxxxx "xxxxx" ?`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestSecretPath(t *testing.T) {
	target := Target{URL: "ftp://hooks.example.com/T000/s3%2Fcret?key=word", SecretPath: true}
	shown := "ftp://hooks.example.com/xxxxx?key=xxxxx"
	wantError(t, "a wrong scheme", target.CheckURL(), shown)
	if got := target.Redacted(); got != shown {
		t.Errorf("got %s, want %s", got, shown)
	}
	if got, want := target.RedactError(errors.New("no /T000/s3%2Fcret here")), "no /xxxxx/xxxxx here"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
