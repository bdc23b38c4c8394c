package test

import (
	"context"
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	_ "google.golang.org/grpc/health/grpc_health_v1" // for its descriptor
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	_ "google.golang.org/grpc/reflection/grpc_reflection_v1alpha" // likewise
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"

	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
	"github.com/ipf-cluster/ipf/test/harness"
)

// leastRoles lists every gRPC method and REST route under the role that it needs.
var leastRoles = map[string]string{
	"": `Health.Check Health.List Health.Watch
		GET/health`,
	"reader": `ListAudit GetStats ExportRules Watch ListFeeds GetGeoIP ListRules Check GetPolicy GetApp ListApps GetClusterStatus
		GetList ListLists GetASNs GetFeedCatalog GET/lists GET/lists/{name} GET/asn GET/feed-catalog
		ListCertificates GET/certificates ReplayLog FollowDropped Why ListUndoable GET/why GET/undo
		ListWebhooks GET/webhooks GET/watch
		ServerReflection.ServerReflectionInfo
		GET/ip-rules GET/ip-rules/{id} GET/check GET/export GET/policy GET/settings GET/apps GET/apps/{name} GET/feeds GET/geoip
		GET/audit GET/stats GET/cluster GET/openapi.json POST/session GET/session DELETE/session`,
	"reporter": `ReportLog`,
	"writer": `ImportRules RefreshFeed Ban AddRules DeleteRules SetPolicy CreateApp UpdateApp DeleteApp CreateRoute UpdateRoute DeleteRoute
		POST/import ApplySites DumpSites CreateList UpdateList DeleteList POST/lists PATCH/lists/{name} DELETE/lists/{name}
		PreviewRules EditRule Unban Undo POST/ip-rules/preview PATCH/ip-rules/{id} POST/unban POST/undo
		POST/ip-rules DELETE/ip-rules/{id} POST/ip-rules/bulk-delete PATCH/policy POST/apps PATCH/apps/{name} DELETE/apps/{name}
		POST/apps/{name}/routes PATCH/apps/{name}/routes DELETE/apps/{name}/routes POST/feeds/{name}/refresh`,
	"admin": `VerifyCluster RemoveMember TransferLeader Backup Restore AddFeed DeleteFeed LoadGeoIP CreateToken ListTokens RevokeToken
		AddWebhook TestWebhook DeleteWebhook POST/webhooks POST/webhooks/{name}/test DELETE/webhooks/{name}
		RenewCertificate POST/certificates/{name}/renew PUT/geoip PUT/asn GET/backup
		UpdateFeed LoadASNs PATCH/feeds/{name} POST/feeds DELETE/feeds/{name} GET/tokens POST/tokens DELETE/tokens/{name}`,
}

// An entrance makes an empty call with a token, and returns Unauthenticated,
// PermissionDenied, or any other code if it was let in.
type entrance func(token string) codes.Code

func TestEveryMethodAndRouteNeedsItsRole(t *testing.T) {
	t.Parallel()
	n := harness.StartNode(t)
	// What each role may do, beside what needs no token.
	grants := map[string]string{"bypass": "", "reporter": "reporter", "reader": "reader", "writer": "reporter reader writer", "admin": "reporter reader writer admin"}
	tokens := map[string]string{}
	for role := range grants {
		tokens[role] = newToken(t, n, "a-"+role, role)
	}
	entrances := grpcEntrances(t, n)
	addRESTEntrances(t, n, entrances)

	for need, names := range leastRoles {
		for name := range strings.FieldsSeq(names) {
			enter := entrances[name]
			if enter == nil {
				t.Errorf("%s is listed twice, or the node does not serve it", name)
				continue
			}
			delete(entrances, name)
			for _, token := range []string{"", "not-a-token-of-this-cluster"} {
				if code := enter(token); (code == codes.Unauthenticated) != (need != "") {
					t.Errorf("%s needs the role %q; with the token %q: %s", name, need, token, code)
				}
			}
			for role, granted := range grants {
				code := enter(tokens[role])
				if tooLow := !strings.Contains(granted, need); tooLow != (code == codes.PermissionDenied) || code == codes.Unauthenticated {
					t.Errorf("%s needs the role %q; as %s: %s", name, need, role, code)
				}
			}
		}
	}
	for name := range entrances {
		t.Errorf("%s is missing from leastRoles", name)
	}
}

func newToken(t *testing.T, n *harness.Node, name, role string) string {
	t.Helper()
	created, err := n.Client().CreateToken(t.Context(), &ipfv1.CreateTokenRequest{Name: name, Role: role})
	if err != nil {
		t.Fatal(err)
	}
	return created.GetSecret()
}

// grpcEntrances finds the methods by asking the node for its services.
func grpcEntrances(t *testing.T, n *harness.Node) map[string]entrance {
	stream, err := reflection.NewServerReflectionClient(n.Dial(n.AdminToken())).ServerReflectionInfo(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	_ = stream.Send(&reflection.ServerReflectionRequest{MessageRequest: &reflection.ServerReflectionRequest_ListServices{}}) // Recv reports a failure
	listed, err := stream.Recv()
	if err != nil {
		t.Fatal(err)
	}
	conns := map[string]*grpc.ClientConn{}
	call := func(method, token string) codes.Code {
		if conns[token] == nil {
			conns[token] = n.Dial(token)
		}
		ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
		defer cancel()
		stream, err := conns[token].NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method)
		if err != nil {
			t.Fatal(err)
		}
		_ = stream.SendMsg(&emptypb.Empty{}) // RecvMsg reports a failure
		_ = stream.CloseSend()
		return status.Code(stream.RecvMsg(&emptypb.Empty{}))
	}

	paths := map[string][]string{} // reflection has two versions
	for _, service := range listed.GetListServicesResponse().GetService() {
		found, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(service.GetName()))
		if err != nil {
			t.Fatal(err)
		}
		for methods, i := found.(protoreflect.ServiceDescriptor).Methods(), 0; i < methods.Len(); i++ {
			method := string(methods.Get(i).Name())
			name := strings.TrimPrefix(string(found.Name())+"."+method, "ManagementService.")
			paths[name] = append(paths[name], "/"+service.GetName()+"/"+method)
		}
	}
	entrances := map[string]entrance{}
	for name, versions := range paths {
		entrances[name] = func(token string) codes.Code {
			code := call(versions[0], token)
			for _, other := range versions[1:] {
				if got := call(other, token); got != code {
					t.Errorf("%s answers %s, but %s answers %s", versions[0], code, other, got)
				}
			}
			return code
		}
	}
	return entrances
}

// addRESTEntrances finds the routes in the OpenAPI document, which is made from the router's table.
func addRESTEntrances(t *testing.T, n *harness.Node, entrances map[string]entrance) {
	var document struct{ Paths map[string]map[string]any }
	if err := json.Unmarshal([]byte(newREST(t, n).want(http.StatusOK, "GET /openapi.json", "").Body), &document); err != nil {
		t.Fatal(err)
	}
	for path, methods := range document.Paths {
		for method := range methods {
			method, path := strings.ToUpper(method), strings.TrimPrefix(path, "/api/v1")
			entrances[method+path] = func(token string) codes.Code {
				client, body := restClient{t: t, node: n}.as(token), "not JSON: a refusal must come first"
				if method+path == "POST/session" {
					client, body = client.as(""), `{"token":"`+token+`"}`
				}
				return map[int]codes.Code{
					http.StatusUnauthorized: codes.Unauthenticated,
					http.StatusForbidden:    codes.PermissionDenied,
				}[client.send(method+" "+strings.NewReplacer("{id}", "1", "{name}", "x").Replace(path), body).Status]
			}
		}
	}
}
