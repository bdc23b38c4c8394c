package acme

import (
	"crypto/tls"
	"encoding/json"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mholt/acmez/v3"
	"github.com/mholt/acmez/v3/acme"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/acme/coverage"
	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

const (
	shop = "shop.example"
	// shopChallenge is where certmagic stores it.
	shopChallenge = "acme/ca/challenge_tokens/shop.example.json"
)

// storeCertificate gives a host a certificate that is due in an hour, and expires in two.
func storeCertificate(t *testing.T, n *testNode, host, secret string) {
	files, now := certtest.Write(t, host), time.Now()
	testutil.Must(n.Propose(t.Context(), &ipfv1.Command{Change: &ipfv1.Command_PutCertificate{PutCertificate: &ipfv1.StoredCertificate{
		Host: host, Chain: testutil.Must(os.ReadFile(files.Cert)), SealedKey: ringOf(t, secret).seal(host, testutil.Must(os.ReadFile(files.Key))),
		ObtainedAt: timestamppb.New(now), NextAt: timestamppb.New(now.Add(time.Hour)), ExpiresAt: timestamppb.New(now.Add(2 * time.Hour)),
	}}}))
}

func ordererOf(t *testing.T, n *testNode, secrets ...string) *orderer {
	return &orderer{Manager: managerOf(t, n, secrets...), locked: map[string]time.Time{}}
}

func TestChallengesAreAnsweredOnlyWhileTheyAreStored(t *testing.T) {
	a, b := twoNodes()
	b.cutOff.Store(true)
	s, m := storageOf(t, a, "one"), managerOf(t, a, "one")
	store := func(kind string) {
		c := acme.Challenge{Type: kind, Token: "token", KeyAuthorization: "answer", Identifier: acme.Identifier{Type: "dns", Value: shop}}
		testutil.NoError(t, s.Store(t.Context(), shopChallenge, testutil.Must(json.Marshal(c))))
	}
	const path = "/.well-known/acme-challenge/token"
	want := func(host, target, wantBody string, wantALPN bool) {
		t.Helper()
		body, ok := m.AnswerChallenge(host, target)
		_, err := m.getCertificate(&tls.ClientHelloInfo{ServerName: host, SupportedProtos: []string{acmez.ACMETLS1Protocol}})
		if body != wantBody || ok != (body != "") || (err == nil) != wantALPN {
			t.Errorf("%s%s: HTTP-01 gives %q and %t, and TLS-ALPN-01 %v", host, target, body, ok, err)
		}
	}
	store(acme.ChallengeTypeHTTP01)
	want("Shop.Example:80", path, "answer", false)
	want(shop, path+"2", "", false)
	want("other.example", path, "", false)

	store(acme.ChallengeTypeTLSALPN01)
	want(shop, path, "", true)
	if _, err := m.getCertificate(&tls.ClientHelloInfo{ServerName: shop}); err == nil {
		t.Error("a visitor got the challenge's certificate")
	}

	testutil.NoError(t, s.Delete(t.Context(), shopChallenge))
	want(shop, path, "", false)
}

func TestWhenAnOrderIsDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := twoNodes()
		o, stranger := ordererOf(t, a, "one"), ordererOf(t, a, "two")
		want := func(what string, o *orderer, due bool) {
			t.Helper()
			if o.due(shop) != due {
				t.Errorf("%s: due is not %t", what, due)
			}
		}
		want("with no certificate", o, true)
		storeCertificate(t, a, shop, "one")
		want("with one", o, false)
		want("with a key that another node may seal again", stranger, false)
		time.Sleep(resealGrace + time.Second)
		want("with a key that none has sealed again", stranger, true)

		o.cfg.Directory = "another"
		want("with another CA's since the start", o, false)
		o.started = time.Now()
		want("with another CA's from before the start", o, true)

		o.cfg.Directory = ""
		time.Sleep(time.Hour)
		want("at the time for renewal", o, true)
	})
}

func TestTidyResealsAndDeletes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := twoNodes()
		ctx, old := t.Context(), storageOf(t, a, "old")
		createApp := func(n *testNode, host string) {
			testutil.Must(n.Propose(ctx, &ipfv1.Command{Change: &ipfv1.Command_CreateApp{CreateApp: &ipfv1.App{Name: host, Hosts: []string{host}}}}))
		}
		o := ordererOf(t, a, "old", "new")
		tidy := func() { testutil.NoError(t, o.tidy(ctx, a.State(), coverage.Hosts(a.State().State))) }
		for _, host := range []string{"gone.example", "back.example"} {
			storeCertificate(t, a, host, "old")
		}
		testutil.NoError(t, old.Store(ctx, "acme/account", []byte("key")))
		testutil.NoError(t, old.Store(ctx, shopChallenge, nil))

		tidy()
		joiner := storageOf(t, b, "new")
		if account, err := joiner.Load(ctx, "acme/account"); string(account) != "key" || !managerOf(t, b, "new").Serves("gone.example") {
			t.Errorf("the new secret alone does not open everything: %v", err)
		}
		if managerOf(t, b, "old").Serves("gone.example") || joiner.Exists(ctx, shopChallenge) {
			t.Error("the old secret opens a key, or the challenge of a removed host stays")
		}

		time.Sleep(3 * time.Hour)
		createApp(b, "back.example") // the other node has yet to see this
		tidy()
		tidy()
		if all := a.State().Certificates; len(all) != 1 || all[0].GetHost() != "back.example" {
			t.Errorf("want only the expired certificate that has an application, got %d", len(all))
		}
	})
}
