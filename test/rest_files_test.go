package test

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/ipf-cluster/ipf/test/harness"
)

func TestRESTTakesAndGivesFiles(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t)
	c := newREST(t, n)
	save := func(name, content string) string {
		path := filepath.Join(t.TempDir(), name)
		noError(t, os.WriteFile(path, []byte(content), 0o600))
		return path
	}

	// A preview says all that ipfctl's does.
	const list = "203.0.113.9/24\n10.0.0.0/8\n198.51.100.300\n2001:db8::/48\n"
	var fromREST, fromCtl map[string]any
	preview := c.want(200, "POST /import?dry_run=true&skip_invalid=true", list, `"broken":["line 3:`, `"rules":{"deny":3}`, "host bits", "private")
	noError(t, json.Unmarshal([]byte(preview.Body), &fromREST))
	noError(t, json.Unmarshal([]byte(n.Ctl("import", save("list.txt", list), "--dry-run", "--skip-invalid", "-o", "json").OK().Stdout), &fromCtl))
	for name, value := range fromCtl {
		if !reflect.DeepEqual(fromREST[name], value) {
			t.Errorf("%s is %v in REST and %v in ipfctl", name, fromREST[name], value)
		}
	}

	var packed bytes.Buffer
	zip := gzip.NewWriter(&packed)
	_, _ = zip.Write([]byte(strings.Repeat("# "+strings.Repeat("x", 1022)+"\n", 33<<10)))
	noError(t, zip.Close())
	c.want(422, "POST /import", packed.String(), "limit of 32 MiB")
	c.want(422, "POST /import?name=bad.txt", list, "bad.txt has 1 entry that cannot be read", `"warnings":["line 3:`)
	c.want(422, "POST /import?ttl=soon", "192.0.2.1\n", "soon")
	c.want(422, "POST /import?app=shop&global=true", "192.0.2.1\n", "global cannot go with app")
	for length, want := range map[int]string{100: "422", 32<<20 + 1: "413"} {
		if got := importCutOff(t, n, length); got != want {
			t.Errorf("a body that ends before its %d bytes: got %s, want %s", length, got, want)
		}
	}
	c.wantIDs("", "of 0")

	c.want(200, "POST /import?skip_invalid=true&skip_private=true&reason=listed&ttl=1h", list, `"added":2,`, `"skipped_private":1,`)
	n.WantAnswer(badClient, denied)

	c.want(422, "PUT /geoip", "<html>", "HTML page")
	c.want(200, "PUT /geoip?name=mine.csv", "203.0.113.0/24,DE\n", `"origin":"mine.csv"`, `"prefixes":1`)
	c.want(200, "PUT /asn", "203.0.113.0\t203.0.113.255\t64500\tDE\tExample\n", `"prefixes":1`)
	c.want(200, "GET /check?address="+badClient, "", `"country":"DE"`, `"asn":64500`)

	backup := save("ipf.backup", c.want(200, "GET /backup", "").Body)
	c.want(200, "POST /ip-rules/bulk-delete", `{"source":"manual"}`)
	n.WantAnswer(badClient, allowed)
	n.Ctl("restore", backup, "--yes").OK()
	n.WantAnswer(badClient, denied)
}

// importCutOff promises a list of some length, sends a part that ends inside a prefix, and
// returns the answer's status.
func importCutOff(t *testing.T, n *harness.Node, length int) (status string) {
	conn, err := net.Dial("tcp", n.Addr(harness.Admin))
	noError(t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "%s /api/v1/import?skip_invalid=true HTTP/1.1\r\nHost: node\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n192.0.2.1\n203.0.113.0/2",
		http.MethodPost, n.AdminToken(), length)
	noError(t, conn.(*net.TCPConn).CloseWrite())
	_, err = fmt.Fscanf(conn, "HTTP/1.1 %s", &status)
	noError(t, err)
	return status
}
