package test

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/format/certfile/certtest"
	"github.com/ipf-cluster/ipf/internal/util/testutil"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

type echoService struct {
	testpb.UnimplementedTestServiceServer
}

func (echoService) UnaryCall(ctx context.Context, req *testpb.SimpleRequest) (*testpb.SimpleResponse, error) {
	if req.GetPayload() == nil {
		return nil, status.Error(codes.NotFound, "no payload")
	}
	return &testpb.SimpleResponse{Payload: req.GetPayload()}, grpc.SetTrailer(ctx, metadata.Pairs("cost", "7"))
}

// FullDuplexCall echoes each message, and ends with an error.
func (echoService) FullDuplexCall(stream testpb.TestService_FullDuplexCallServer) error {
	for {
		req, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return status.Error(codes.Aborted, "that was all")
		}
		if err := errors.Join(err, stream.Send(&testpb.StreamingOutputCallResponse{Payload: req.GetPayload()})); err != nil {
			return err
		}
	}
}

func TestGRPCThroughTheProxy(t *testing.T) {
	t.Parallel()
	l, backend := testutil.Must(net.Listen("tcp", "127.0.0.1:0")), grpc.NewServer()
	testpb.RegisterTestServiceServer(backend, echoService{})
	go func() { _ = backend.Serve(l) }()
	t.Cleanup(backend.Stop)

	cert := certtest.Write(t, "api.example")
	n := harness.StartNode(t, "--proxy-cert", cert.Cert, "--proxy-key", cert.Key)
	n.Ctl("app", "create", "api", "--host", "api.example", "--upstream", "h2c://"+l.Addr().String()).OK()
	conn := testutil.Must(grpc.NewClient(n.Addr(harness.Proxy), grpc.WithNoProxy(),
		grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{ServerName: "api.example", RootCAs: cert.Roots}))))
	defer conn.Close()
	client := testpb.NewTestServiceClient(conn)
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	wantStatus := func(err error, code codes.Code, message string) {
		t.Helper()
		if s := status.Convert(err); s.Code() != code || !strings.Contains(s.Message(), message) {
			t.Errorf("got %v, want %s with %q", err, code, message)
		}
	}

	var trailer metadata.MD
	large := &testpb.SimpleRequest{Payload: &testpb.Payload{Body: make([]byte, 1<<20)}}
	if res, err := client.UnaryCall(ctx, large, grpc.Trailer(&trailer)); len(res.GetPayload().GetBody()) != 1<<20 || !slices.Equal(trailer["cost"], []string{"7"}) {
		t.Errorf("a unary call: %v, with the trailers %v", err, trailer)
	}
	_, err := client.UnaryCall(ctx, &testpb.SimpleRequest{})
	wantStatus(err, codes.NotFound, "no payload")

	stream := testutil.Must(client.FullDuplexCall(ctx))
	for _, word := range []string{"each", "waits", "for its echo"} {
		sendErr := stream.Send(&testpb.StreamingOutputCallRequest{Payload: &testpb.Payload{Body: []byte(word)}})
		if res, err := stream.Recv(); string(res.GetPayload().GetBody()) != word {
			t.Fatalf("streaming %q: %v", word, errors.Join(sendErr, err))
		}
	}
	_ = stream.CloseSend()
	_, err = stream.Recv()
	wantStatus(err, codes.Aborted, "that was all")

	// Each call on the open connection is judged.
	n.Ctl("route", "create", "api", "/grpc.testing.TestService/Unary*").OK()
	n.Ctl("deny", "127.0.0.1", "--app", "api", "--route", "/grpc.testing.TestService/Unary*").OK()
	_, err = client.UnaryCall(ctx, large)
	wantStatus(err, codes.PermissionDenied, "403")
	_, err = client.EmptyCall(ctx, &testpb.Empty{})
	wantStatus(err, codes.Unimplemented, "EmptyCall")
}

func TestSelfSignedUpstream(t *testing.T) {
	t.Parallel()
	backend := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	backend.Config.ErrorLog = log.New(io.Discard, "", 0)
	backend.StartTLS()
	t.Cleanup(backend.Close)
	dir := t.TempDir()
	write := func(name, text string) string {
		testutil.Must(0, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		return filepath.Join(dir, name)
	}
	ca := write("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: backend.Certificate().Raw})))
	n := harness.StartNode(t, "--upstream", backend.URL, "--upstream-ca", ca)
	want := func(host, path string, status int) {
		t.Helper()
		if got := n.Get(harness.Proxy, path, "Host", host); got.Status != status {
			t.Errorf("%s%s: got %s, want %d", host, path, got, status)
		}
	}
	want("other.example", "/", allowed)

	n.Ctl("app", "create", "nas", "--host", "nas.example", "--upstream", backend.URL).OK()
	want("nas.example", "/", http.StatusBadGateway)
	n.Ctl("app", "update", "nas", "--upstream-ca", ca).OK()
	want("nas.example", "/", allowed)
	n.Ctl("app", "update", "nas", "--upstream-verify", "off").Want(2, "either checked against upstream-ca")

	// One undo takes back an upstream together with its settings.
	n.Ctl("route", "create", "nas", "/any*", "--upstream", backend.URL, "--upstream-verify", "off").Want(0, "does not check the certificate")
	n.Ctl("route", "update", "nas", "/any*", "--upstream", strings.Replace(backend.URL, "https", "h2c", 1), "--upstream-verify", "on").OK()
	want("nas.example", "/anything", http.StatusBadGateway)
	n.Ctl("undo").OK()
	want("nas.example", "/anything", allowed)

	rest := newREST(t, n)
	rest.want(200, "PATCH /apps/nas", `{"upstream_settings": {"upstream-server-name": "Example.com"}}`, `"example.com"`, "BEGIN CERTIFICATE")
	rest.want(422, "PATCH /apps/nas", `{"upstream_settings": {"mode": "off"}}`, "upstream setting")
	rest.want(422, "PATCH /apps/nas", `{"upstream_settings": {"upstream-ca": "`+ca+`"}}`, "want the text of PEM")

	site := func(path string) string {
		return "file.example { reverse_proxy " + backend.URL + " { transport http { tls_trust_pool file " + path + " } } }"
	}
	if _, err := n.Client().ApplySites(t.Context(), &ipfv1.ApplySitesRequest{Text: site(ca)}); err == nil || !strings.Contains(err.Error(), "opens no file") {
		t.Errorf("naming a file that the node could read: %v", err)
	}
	n.Ctl("apply", "-f", write("sites", site("ca.pem"))).OK()
	want("file.example", "/", allowed)

	if got := n.Ctl("apply", "-f", write("dump", n.Ctl("config", "dump").OK().Stdout)).OK(); !strings.Contains(got.Stdout, "No changes") {
		t.Errorf("applying the dump: %s", got)
	}
	n.Ctl("backup", "saved").OK()
	n.Ctl("app", "update", "file.example", "--upstream-ca", "none").OK()
	want("file.example", "/", http.StatusBadGateway)
	n.Ctl("restore", "saved", "--yes").OK()
	n.Restart()
	want("file.example", "/", allowed)
	want("nas.example", "/anything", allowed)
}
