package cli

import (
	"context"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/client"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// api lets commands name a method, as in api.AddRules.
type api = ipfv1.ManagementServiceClient

// A method is one of the API's unary methods.
type method[Req, Resp proto.Message] func(api, context.Context, Req, ...grpc.CallOption) (Resp, error)

// call connects if need be and makes one call. Check the input first, so that it
// is refused the same way whether or not a node is running.
func call[Req, Resp proto.Message](ctx context.Context, p *program, m method[Req, Resp], req Req) (resp Resp, err error) {
	c, err := p.connect()
	if err != nil {
		return resp, err
	}
	return m(c, ctx, req)
}

// connect returns the client. A streaming command goes on with [client.Client.Stream].
func (p *program) connect() (*client.Client, error) {
	if p.client != nil {
		return p.client, nil
	}
	cfg, err := p.clientConfig()
	if err != nil {
		return nil, errs.Invalid.Errorf("%v", err)
	}
	p.client, err = client.New(cfg)
	return p.client, err
}

// run makes a command's one call and prints the response.
func run[Req, Resp proto.Message](cmd *cobra.Command, p *program, m method[Req, Resp], req Req, printText func(Resp)) error {
	resp, err := call(cmd.Context(), p, m, req)
	if err != nil {
		return err
	}
	return p.print(resp, func() { printText(resp) })
}
