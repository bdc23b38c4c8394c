package api

import (
	"cmp"
	"context"
	"net/netip"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1alpha"
	"google.golang.org/grpc/status"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// requiredRole is the role that each method needs. One that is not listed needs admin.
var requiredRole = map[string]auth.Role{
	ipfv1.ManagementService_ListRules_FullMethodName:        auth.Reader,
	ipfv1.ManagementService_Check_FullMethodName:            auth.Reader,
	ipfv1.ManagementService_ReplayLog_FullMethodName:        auth.Reader,
	ipfv1.ManagementService_Why_FullMethodName:              auth.Reader,
	ipfv1.ManagementService_ListUndoable_FullMethodName:     auth.Reader,
	ipfv1.ManagementService_GetPolicy_FullMethodName:        auth.Reader,
	ipfv1.ManagementService_ExportRules_FullMethodName:      auth.Reader,
	ipfv1.ManagementService_FollowDropped_FullMethodName:    auth.Reader,
	ipfv1.ManagementService_Watch_FullMethodName:            auth.Reader,
	ipfv1.ManagementService_ListCertificates_FullMethodName: auth.Reader,
	ipfv1.ManagementService_ListFeeds_FullMethodName:        auth.Reader,
	ipfv1.ManagementService_ListWebhooks_FullMethodName:     auth.Reader,
	ipfv1.ManagementService_GetGeoIP_FullMethodName:         auth.Reader,
	ipfv1.ManagementService_GetASNs_FullMethodName:          auth.Reader,
	ipfv1.ManagementService_GetFeedCatalog_FullMethodName:   auth.Reader,
	ipfv1.ManagementService_GetList_FullMethodName:          auth.Reader,
	ipfv1.ManagementService_ListLists_FullMethodName:        auth.Reader,
	ipfv1.ManagementService_ListAudit_FullMethodName:        auth.Reader,
	ipfv1.ManagementService_GetStats_FullMethodName:         auth.Reader,
	ipfv1.ManagementService_GetApp_FullMethodName:           auth.Reader,
	ipfv1.ManagementService_ListApps_FullMethodName:         auth.Reader,
	ipfv1.ManagementService_GetClusterStatus_FullMethodName: auth.Reader,

	grpc_reflection_v1.ServerReflection_ServerReflectionInfo_FullMethodName:      auth.Reader,
	grpc_reflection_v1alpha.ServerReflection_ServerReflectionInfo_FullMethodName: auth.Reader,

	ipfv1.ManagementService_ReportLog_FullMethodName: auth.Reporter,

	ipfv1.ManagementService_AddRules_FullMethodName:     auth.Writer,
	ipfv1.ManagementService_PreviewRules_FullMethodName: auth.Writer,
	ipfv1.ManagementService_EditRule_FullMethodName:     auth.Writer,
	ipfv1.ManagementService_Unban_FullMethodName:        auth.Writer,
	ipfv1.ManagementService_Undo_FullMethodName:         auth.Writer,
	ipfv1.ManagementService_Ban_FullMethodName:          auth.Writer,
	ipfv1.ManagementService_DeleteRules_FullMethodName:  auth.Writer,
	ipfv1.ManagementService_ImportRules_FullMethodName:  auth.Writer,
	ipfv1.ManagementService_RefreshFeed_FullMethodName:  auth.Writer,
	ipfv1.ManagementService_CreateList_FullMethodName:   auth.Writer,
	ipfv1.ManagementService_UpdateList_FullMethodName:   auth.Writer,
	ipfv1.ManagementService_DeleteList_FullMethodName:   auth.Writer,
	ipfv1.ManagementService_SetPolicy_FullMethodName:    auth.Writer,
	ipfv1.ManagementService_ApplySites_FullMethodName:   auth.Writer,
	ipfv1.ManagementService_DumpSites_FullMethodName:    auth.Writer, // it holds password hashes
	ipfv1.ManagementService_CreateApp_FullMethodName:    auth.Writer,
	ipfv1.ManagementService_UpdateApp_FullMethodName:    auth.Writer,
	ipfv1.ManagementService_DeleteApp_FullMethodName:    auth.Writer,
	ipfv1.ManagementService_CreateRoute_FullMethodName:  auth.Writer,
	ipfv1.ManagementService_UpdateRoute_FullMethodName:  auth.Writer,
	ipfv1.ManagementService_DeleteRoute_FullMethodName:  auth.Writer,
}

var errBadToken = status.Error(codes.Unauthenticated, "the token is unknown or has been revoked")

// ErrThrottled rejects a call, without checking its token, after too many wrong ones.
var ErrThrottled = errs.NotApplied.Errorf("too many wrong tokens have come from this address; try again shortly")

// maxThrottleDelay is below both ipfctl's default timeout and requestTimeout.
const maxThrottleDelay = 8 * time.Second

// ThrottleDelay returns how long a peer must wait before [Service.Authorize] may check its
// Authorization header. It is zero unless the address has sent many wrong tokens.
func (s *Service) ThrottleDelay(peer, header string) (time.Duration, error) {
	secret, ok := bearer(header)
	state := s.Node.State()
	if !ok || state == nil {
		return 0, nil
	}
	from, _ := netip.ParseAddrPort(peer) // peers without an IP address share the zero one
	_, right := state.Tokens.Authenticate(secret)
	wait, ok := s.throttle.Wait(from.Addr(), secret, right, maxThrottleDelay)
	if wait > 0 {
		s.Log.Warn("slowing down a client that has tried many wrong tokens", "client", from.Addr())
	}
	if !ok {
		return 0, ErrThrottled
	}
	return wait, nil
}

// Sleep waits out a delay from [Service.ThrottleDelay].
func Sleep(ctx context.Context, wait time.Duration) error {
	if wait == 0 {
		return nil
	}
	select {
	case <-time.After(wait):
		return nil
	case <-ctx.Done():
		return ErrThrottled
	}
}

func bearer(header string) (secret string, ok bool) {
	scheme, secret, _ := strings.Cut(header, " ")
	return strings.TrimSpace(secret), strings.EqualFold(scheme, "Bearer")
}

type callerKey struct{}

// Authorize checks that an Authorization header's token may call the gRPC
// method with this full name, and returns the context to call it with.
func (s *Service) Authorize(ctx context.Context, header, method string) (context.Context, error) {
	secret, ok := bearer(header)
	if !ok {
		return nil, status.Error(codes.Unauthenticated, `a token is needed, as "authorization: Bearer TOKEN"`)
	}
	state := s.Node.State()
	if state == nil {
		return nil, errs.NotApplied.Errorf("the node does not hold the rules yet: %s", cmp.Or(s.Node.NotReady(), "try again"))
	}
	token, ok := state.Tokens.Authenticate(secret)
	if !ok {
		return nil, errBadToken
	}
	need, listed := requiredRole[method]
	if !listed {
		need = auth.Admin
	}
	if !token.Role.Includes(need) {
		return nil, status.Errorf(codes.PermissionDenied, "this needs the %s role, and token %q has the %s role", need, token.Name, token.Role)
	}
	return context.WithValue(ctx, callerKey{}, token), nil
}

// Caller returns the token that Authorize accepted.
func Caller(ctx context.Context) auth.Token {
	return ctx.Value(callerKey{}).(auth.Token)
}

// stillAuthorized ends a stream whose token has been revoked.
func (s *Service) stillAuthorized(ctx context.Context) error {
	if t, ok := s.state().Tokens.Named(Caller(ctx).Name); !ok || t != Caller(ctx) {
		return errBadToken
	}
	return nil
}
