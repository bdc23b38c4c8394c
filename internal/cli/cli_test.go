package cli

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// serveError returns the address of a server that ends every call with err, or
// with an empty response.
func serveError(t *testing.T, err error) string {
	l, listenErr := net.Listen("tcp", "127.0.0.1:0")
	if listenErr != nil {
		t.Fatal(listenErr)
	}
	s := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		if err != nil {
			return err
		}
		return stream.SendMsg(&ipfv1.RevokeTokenResponse{})
	}))
	go func() { _ = s.Serve(l) }()
	t.Cleanup(s.Stop)
	return l.Addr().String()
}

func runMain(ctx context.Context, addr, line string, stdout io.Writer) (code int, stderr string) {
	var b strings.Builder
	code = Main(ctx, append(strings.Fields(line), "--addr", addr, "--token", "secret", "--timeout", "1s"), nil, stdout, &b)
	return code, b.String()
}

func TestExitCodes(t *testing.T) {
	clearEnv(t)
	notApplied, _ := status.New(codes.Unavailable, "no leader").WithDetails(&errdetails.ErrorInfo{Reason: "NOT_APPLIED"})
	for _, tt := range []struct {
		line string
		err  error
		code int
		text string
	}{
		{"deny 192.0.2.1", status.Error(codes.InvalidArgument, "bad\x1b[2J\n"), 2, `ipfctl: bad\x1b[2J\n`},
		{"deny 192.0.2.1", status.Error(codes.NotFound, "no app"), 2, "no app"},
		{"deny 192.0.2.1", status.Error(codes.AlreadyExists, "taken"), 2, "taken"},
		{"deny 192.0.2.1", status.Error(codes.ResourceExhausted, "the limit"), 2, "the limit"},
		{"deny 192.0.2.1", status.Error(codes.Unauthenticated, "who?"), 3, "came from --token"},
		{"deny 192.0.2.1", status.Error(codes.PermissionDenied, "not you"), 3, "not you"},
		{"deny 192.0.2.1", status.Error(codes.Unimplemented, "what?"), 3, "may be older"},
		{"deny 192.0.2.1", notApplied.Err(), 3, "Nothing was changed"},
		{"deny 192.0.2.1", status.Error(codes.Unavailable, "lost"), 4, `outcome is unknown: the change may have been made, or may yet be. Look with "ipfctl rule list"`},
		{"token create ci --role reader", status.Error(codes.Internal, "lost"), 4, "revoke it"},
		{"check 192.0.2.1", status.Error(codes.Unavailable, "lost"), 3, "lost"},
	} {
		t.Run(tt.line+" "+status.Code(tt.err).String(), func(t *testing.T) {
			t.Parallel()
			var stdout strings.Builder
			code, stderr := runMain(t.Context(), serveError(t, tt.err), tt.line+" -o json", &stdout)
			if code != tt.code || !strings.Contains(stderr, tt.text) || stdout.Len() > 0 {
				t.Errorf("got %d, stdout %q, stderr %q; want %d and %q", code, &stdout, stderr, tt.code, tt.text)
			}
		})
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, errors.New("no space left") }

func TestLostOutputIsAFailure(t *testing.T) {
	clearEnv(t)
	addr := serveError(t, nil)
	for line, want := range map[string]int{"rule list": 3, "check 192.0.2.1": 3, "token create ci --role reader": 4} {
		if code, stderr := runMain(t.Context(), addr, line, fullDisk{}); code != want || !strings.Contains(stderr, "no space left") {
			t.Errorf("%s: got %d, %q; want %d", line, code, stderr, want)
		}
	}
}

func TestEveryCommandHasExamples(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	p := &program{stdout: bufio.NewWriter(io.Discard), stderr: io.Discard}
	visit(p.root())
}

func TestEscape(t *testing.T) {
	for text, want := range map[string]string{
		`"é" 日本 a\b ` + "👩\u200d💻\ufffd": `"é" 日本 a\b ` + "👩\u200d💻\ufffd",
		"\x00\t\r\n\x1b\x7f":             `\x00\t\r\n\x1b\x7f`,
		"\u009b\u202e\u2066\u2028":       `\u009b\u202e\u2066\u2028`,
		"\xff\x9b":                       `\xff\x9b`,
	} {
		if got := escape(text); got != want {
			t.Errorf("escape(%q) = %q, want %q", text, got, want)
		}
	}
}
