package api

import (
	"context"
	"crypto/tls"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	"github.com/ipf-cluster/ipf/internal/util/connlimit"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Limits of the gRPC listener.
const (
	maxMessageSize   = 4 << 20
	maxHeaderSize    = 16 << 10
	maxStreams       = 1024 // on one connection
	handshakeTimeout = 10 * time.Second
	idleTimeout      = 15 * time.Minute
	requestTimeout   = 10 * time.Second // from a call's headers to the end of its one request
	sendTimeout      = time.Minute      // for a caller to take each message of a stream
)

const (
	windowSize = 256 << 10
	workers    = 64 // further calls get a goroutine each
)

// NewGRPCServer returns a server for s, with health and reflection. If
// tlsConfig is nil it speaks plain text.
func NewGRPCServer(s *Service, health grpc_health_v1.HealthServer, tlsConfig *tls.Config) *grpc.Server {
	options := []grpc.ServerOption{
		grpc.InTapHandle(s.onHeaders),
		grpc.UnaryInterceptor(s.interceptUnary),
		grpc.StreamInterceptor(s.interceptStream),
		// Fixed windows save a ping for each call, and reused workers save growing a stack.
		grpc.StaticStreamWindowSize(windowSize),
		grpc.StaticConnWindowSize(4 * windowSize),
		grpc.NumStreamWorkers(workers),
		grpc.MaxRecvMsgSize(maxMessageSize),
		grpc.MaxHeaderListSize(maxHeaderSize),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: idleTimeout, Time: time.Minute}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
	}
	if tlsConfig != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(tlsConfig)))
	}
	server := grpc.NewServer(options...)
	ipfv1.RegisterManagementServiceServer(server, s)
	grpc_health_v1.RegisterHealthServer(server, health)
	reflection.Register(server)
	return server
}

// A callState is what [Service.onHeaders] stores in a call's context.
type callState struct {
	timer *time.Timer   // cancels the call when it fires
	wait  time.Duration // the throttle's delay before the token is checked
	conn  *connlimit.Conn
}

type callStateKey struct{}

func callStateOf(ctx context.Context) *callState { return ctx.Value(callStateKey{}).(*callState) }

// onHeaders runs when a call's headers arrive, and must not block. gRPC reads the whole
// request, with no timeout, before any interceptor runs. So a call without a valid token
// is rejected here, and any other gets a timer that cancels it.
func (s *Service) onHeaders(ctx context.Context, info *tap.Info) (context.Context, error) {
	from, _ := peer.FromContext(ctx) // a server always has one
	call := &callState{conn: connlimit.From(from.LocalAddr)}
	ctx, cancel := context.WithCancel(ctx)
	if err := s.precheck(ctx, call, from.Addr.String(), info); err != nil {
		cancel()
		return ctx, Status(err).Err()
	}
	call.timer = time.AfterFunc(requestTimeout, cancel)
	context.AfterFunc(ctx, func() { call.timer.Stop() })
	return context.WithValue(ctx, callStateKey{}, call), nil
}

func (s *Service) precheck(ctx context.Context, call *callState, peer string, info *tap.Info) (err error) {
	if needsNoToken(info.FullMethodName) {
		// Count the call against the connection limit, or anyone could open a thousand calls on
		// each connection.
		if !call.conn.AcquireSlot() {
			return status.Error(codes.Unavailable, "too many calls")
		}
		context.AfterFunc(ctx, call.conn.ReleaseSlot)
		return nil
	}
	header := singleValue(info.Header.Get("authorization"))
	if call.wait, err = s.ThrottleDelay(peer, header); err != nil || call.wait > 0 {
		return err
	}
	if _, err := s.Authorize(ctx, header, info.FullMethodName); status.Code(err) == codes.Unauthenticated {
		return err
	}
	call.begin(ctx)
	return nil
}

// begin marks the connection as busy until the call ends.
func (call *callState) begin(ctx context.Context) {
	call.conn.Begin()
	context.AfterFunc(ctx, call.conn.End)
}

func needsNoToken(method string) bool {
	return strings.HasPrefix(method, "/"+grpc_health_v1.Health_ServiceDesc.ServiceName+"/")
}

func singleValue(headers []string) string {
	if len(headers) != 1 {
		return ""
	}
	return headers[0]
}

func (s *Service) authorizeCall(ctx context.Context, method string) (context.Context, error) {
	if needsNoToken(method) {
		return ctx, nil
	}
	if call := callStateOf(ctx); call.wait > 0 {
		if err := Sleep(ctx, call.wait); err != nil {
			return nil, err
		}
		call.begin(ctx)
	}
	return s.Authorize(ctx, singleValue(metadata.ValueFromIncomingContext(ctx, "authorization")), method)
}

func (s *Service) interceptUnary(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (resp any, err error) {
	callStateOf(ctx).timer.Stop()
	if ctx, err = s.authorizeCall(ctx, info.FullMethod); err == nil {
		resp, err = handle(ctx, req)
	}
	return resp, Status(err).Err()
}

func (s *Service) interceptStream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	ctx, err := s.authorizeCall(stream.Context(), info.FullMethod)
	if err != nil {
		return Status(err).Err()
	}
	if info.IsClientStream {
		callStateOf(ctx).timer.Stop() // a stream of bans may be quiet, and an upload has a limit of its own
	}
	if needsNoToken(info.FullMethod) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, idleTimeout)
		defer cancel()
	}
	return Status(handle(server, authorizedStream{stream, ctx, !info.IsClientStream})).Err()
}

type authorizedStream struct {
	grpc.ServerStream
	ctx        context.Context
	oneRequest bool
}

func (s authorizedStream) Context() context.Context { return s.ctx }

func (s authorizedStream) RecvMsg(m any) error {
	if s.oneRequest {
		defer callStateOf(s.ctx).timer.Stop()
	}
	return s.ServerStream.RecvMsg(m)
}

func (s authorizedStream) SendMsg(m any) error {
	timer := callStateOf(s.ctx).timer
	timer.Reset(sendTimeout)
	defer timer.Stop()
	return s.ServerStream.SendMsg(m)
}
