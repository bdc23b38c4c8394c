// Package client calls the management API of whichever node answers. It retries
// through elections and restarts, and says whether a failed write may have been
// applied all the same.
package client

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Config says how to reach a cluster.
type Config struct {
	Addrs   []string      // from [ParseAddrs], in order of preference
	Token   string        // empty to send none
	Timeout time.Duration // for each call, with all of its attempts
	TLS     *tls.Config   // nil for plaintext
}

// A Client is the management API with retries. A request with a request_id field
// gets a random id if it has none, and is a write unless it is a dry run. Failed
// calls return an [*Error]. A Client is for one goroutine at a time.
type Client struct {
	ipfv1.ManagementServiceClient

	cfg     Config
	nodes   []*node
	next    int  // the node to try first: the last one that answered
	reached bool // some node has taken a call
	wrote   bool
}

// New returns a client. It connects at the first call.
func New(cfg Config) (*Client, error) {
	if len(cfg.Addrs) == 0 || cfg.Timeout <= 0 {
		return nil, errors.New("a client needs an address and a timeout")
	}
	c := &Client{cfg: cfg}
	for _, addr := range cfg.Addrs {
		c.nodes = append(c.nodes, &node{addr: addr, tls: cfg.TLS})
	}
	c.ManagementServiceClient = ipfv1.NewManagementServiceClient(c)
	return c, nil
}

// Close drops the connections.
func (c *Client) Close() {
	for _, n := range c.nodes {
		n.disconnect()
	}
}

// Wrote reports whether any write has succeeded.
func (c *Client) Wrote() bool { return c.wrote }

// Invoke makes a unary call. It implements [grpc.ClientConnInterface].
func (c *Client) Invoke(ctx context.Context, method string, args, reply any, opts ...grpc.CallOption) error {
	req := args.(proto.Message) // only the generated client calls this
	// gRPC would report this as an internal error, which says nothing of the outcome.
	if _, err := proto.Marshal(req); err != nil {
		return &Error{Code: codes.InvalidArgument, Message: "the request holds text that is not valid UTF-8"}
	}
	req, write := withRequestID(req)
	err := c.retry(ctx, write, func(ctx context.Context, conn *grpc.ClientConn, peer grpc.CallOption) error {
		return conn.Invoke(c.authorize(ctx), method, req, reply, append(slices.Clip(opts), peer)...)
	})
	c.wrote = c.wrote || (write && err == nil)
	return err
}

// NewStream opens a stream to the first node that takes a connection. The timeout
// and the retries end there. It implements [grpc.ClientConnInterface].
func (c *Client) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (stream grpc.ClientStream, err error) {
	err = c.retry(ctx, false, func(_ context.Context, conn *grpc.ClientConn, _ grpc.CallOption) (err error) {
		stream, err = conn.NewStream(c.authorize(ctx), desc, method, opts...)
		return err
	})
	return stream, err
}

func (c *Client) authorize(ctx context.Context) context.Context {
	if c.cfg.Token == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+c.cfg.Token)
}

// withRequestID gives req an id if it takes one, and reports whether it is a write.
// It sets the id on a copy, so that using req again makes a new write.
func withRequestID(req proto.Message) (_ proto.Message, write bool) {
	field := req.ProtoReflect().Descriptor().Fields().ByName("request_id")
	if field != nil && !req.ProtoReflect().Has(field) {
		req = proto.Clone(req)
		req.ProtoReflect().Set(field, protoreflect.ValueOfString(rand.Text()))
	}
	dryRun, ok := req.(interface{ GetDryRun() bool })
	return req, field != nil && (!ok || !dryRun.GetDryRun())
}
