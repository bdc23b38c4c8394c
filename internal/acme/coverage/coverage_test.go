package coverage

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const day = 24 * time.Hour

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func TestWhyNot(t *testing.T) {
	for host, want := range map[string]string{
		"shop.example": "", "notlocalhost": "", "localhost.example": "", "1.2.3.4.example": "",
		"*": "a wildcard", "*.shop.example": "a wildcard",
		"192.0.2.1": "an address", "::1": "an address", "[2001:db8::1]": "an address",
		"localhost": "localhost", "app.localhost": "localhost",
	} {
		if got, _, _ := strings.Cut(WhyNot(host), " gets no"); got != want {
			t.Errorf("%s: got %q, want %q", host, got, want)
		}
	}
}

func TestDescribe(t *testing.T) {
	stored := func(life, left time.Duration, failure string) *ipfv1.StoredCertificate {
		return &ipfv1.StoredCertificate{ObtainedAt: timestamppb.New(now.Add(left - life)), ExpiresAt: timestamppb.New(now.Add(left)), Error: failure}
	}
	const unrenewed = "; no node has renewed it, so see that one runs with --https-addr"
	for _, tt := range []struct {
		stored         *ipfv1.StoredCertificate
		state, problem string
	}{
		{nil, Pending, ""},
		{&ipfv1.StoredCertificate{Error: "down"}, Pending, "down"},
		{stored(90*day, 23*day, ""), Valid, ""},
		{stored(90*day, 29*day, "down"), Valid, "down"},
		{stored(90*day, 22*day, ""), Valid, "it expires at 2030-01-23 00:00:00 UTC" + unrenewed},
		{stored(360*day, 31*day, ""), Valid, ""},
		{stored(360*day, 29*day, "down"), Valid, "it expires at 2030-01-30 00:00:00 UTC; down"},
		{stored(90*day, -time.Second, ""), Expired, "it has expired" + unrenewed},
	} {
		if got := Describe(tt.stored, now); got.GetState() != tt.state || got.GetProblem() != tt.problem {
			t.Errorf("%v: got %v, want %s and %q", tt.stored, got, tt.state, tt.problem)
		}
	}
}

func TestListPrefersTheOperatorsFiles(t *testing.T) {
	edit := policy.NewState().Edit(now)
	testutil.NoError(t, edit.CreateApp(policy.App{Name: "shop", Hosts: []string{"own.example", "new.example", "*.example", "localhost"}}))
	testutil.NoError(t, edit.CreateApp(policy.App{Name: "store", Hosts: []string{"new.example"}, PathPrefix: "/store"}))
	state := &fsm.State{State: testutil.Must(edit.Commit()), Certificates: []*ipfv1.StoredCertificate{{Host: "gone.example"}, {Host: "own.example", Error: "down"}}}
	own := func(host string) *x509.Certificate {
		left, ok := map[string]time.Duration{"own.example": 80 * day, "localhost": -day}[host]
		if !ok {
			return nil
		}
		return &x509.Certificate{
			SerialNumber: big.NewInt(1), Issuer: pkix.Name{Organization: []string{"Acme"}, CommonName: "R1"}, NotBefore: now.Add(-10 * day), NotAfter: now.Add(left),
		}
	}
	var got string
	for _, c := range List(state, own, now) {
		got += fmt.Sprintf("%s,%s,%s,%s,%s\n", c.GetHost(), c.GetApp(), c.GetState(), c.GetIssuer(), c.GetProblem())
	}
	const want = `*.example,shop,unsupported,,
localhost,shop,file,Acme R1,it has expired
new.example,shop,pending,,
own.example,shop,file,Acme R1,
`
	if got != want {
		t.Errorf("got:\n%swant:\n%s", got, want)
	}
}
