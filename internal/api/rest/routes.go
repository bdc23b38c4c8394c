package rest

import (
	"net/http"

	"github.com/ipf-cluster/ipf/internal/api"
	"github.com/ipf-cluster/ipf/internal/format/geo"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A route is one method of one path.
type route struct {
	method, path string
	name         string // the OpenAPI operation id
	rpc          string // the gRPC method whose role it needs
	status       int    // on success
	summary      string
	operation
}

// Values of route.rpc for routes that have no gRPC method.
const (
	public    = "no token"
	anyReader = ipfv1.ManagementService_ListRules_FullMethodName
)

func routes() []route {
	const (
		get, post, put, patch, del = http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete
		ok, created, empty         = http.StatusOK, http.StatusCreated, http.StatusNoContent
	)
	rpc := func(name string) string { return "/" + ipfv1.ManagementService_ServiceDesc.ServiceName + "/" + name }
	return []route{
		{get, "/ip-rules", "listRules", rpc("ListRules"), ok, "List rules", op(listRules)},
		{post, "/ip-rules", "addRule", rpc("AddRules"), created, "Add a rule, or update its reason and expiry", op(addRule)},
		{post, "/ip-rules/preview", "previewRule", rpc("PreviewRules"), ok, "Say what adding a rule would do", op(previewRule)},
		{patch, "/ip-rules/{id}", "editRule", rpc("EditRule"), ok, "Change the fields given", op(editRule)},
		{get, "/ip-rules/{id}", "getRule", rpc("ListRules"), ok, "Get a rule", op(getRule)},
		{del, "/ip-rules/{id}", "deleteRule", rpc("DeleteRules"), empty, "Delete a rule", op(deleteRule)},
		{post, "/ip-rules/bulk-delete", "deleteRules", rpc("DeleteRules"), ok, "Delete the rules that meet every field given", op(deleteRules)},
		{get, "/check", "check", rpc("Check"), ok, "Judge a request as the proxy would", op(check)},
		{get, "/why", "why", rpc("Why"), ok, "Say what stops an address in any scope", op(why)},
		{post, "/unban", "unban", rpc("Unban"), ok, "Lift an address's bans, in every scope", op(unban)},
		{get, "/undo", "listUndoable", rpc("ListUndoable"), ok, "List the latest changes that can be undone", op(listUndoable)},
		{post, "/undo", "undo", rpc("Undo"), ok, "Reverse a change", op(undo)},
		{get, "/export", "exportRules", rpc("ExportRules"), ok, "Write a scope for a firewall, a proxy or an import", op(exportRules)},
		{post, "/import", "importRules", rpc("ImportRules"), ok, "Add the entries of a list, all or none", upload(maxImport, importRules)},

		{get, "/policy", "getPolicy", rpc("GetPolicy"), ok, "Get a scope's settings", op(getPolicy)},
		{patch, "/policy", "setPolicy", rpc("SetPolicy"), ok, "Change some of a scope's settings", op(setPolicy)},
		{get, "/settings", "listSettings", rpc("GetPolicy"), ok, "Describe each setting of a policy", op(listSettings)},

		{get, "/apps", "listApps", rpc("ListApps"), ok, "List applications", op(listApps)},
		{post, "/apps", "createApp", rpc("CreateApp"), created, "Create an application", op(createApp)},
		{get, "/apps/{name}", "getApp", rpc("GetApp"), ok, "Get an application", op(getApp)},
		{patch, "/apps/{name}", "updateApp", rpc("UpdateApp"), ok, "Change the fields given", op(updateApp)},
		{del, "/apps/{name}", "deleteApp", rpc("DeleteApp"), ok, "Delete an application", op(deleteApp)},
		{post, "/apps/{name}/routes", "createRoute", rpc("CreateRoute"), created, "Create a route", op(createRoute)},
		{patch, "/apps/{name}/routes", "updateRoute", rpc("UpdateRoute"), ok, "Change a route's upstream", op(updateRoute)},
		{del, "/apps/{name}/routes", "deleteRoute", rpc("DeleteRoute"), ok, "Delete a route", op(deleteRoute)},

		{get, "/certificates", "listCertificates", rpc("ListCertificates"), ok, "List every host's certificate", direct((*api.Service).ListCertificates)},
		{post, "/certificates/{name}/renew", "renewCertificate", rpc("RenewCertificate"), ok, "Order a host's certificate again now", op(renewCertificate)},

		{get, "/lists", "listLists", rpc("ListLists"), ok, "Describe every list", direct((*api.Service).ListLists)},
		{post, "/lists", "createList", rpc("CreateList"), created, "Create a list", op(createList)},
		{get, "/lists/{name}", "getList", rpc("GetList"), ok, "Get a list and its members", op(getList)},
		{patch, "/lists/{name}", "updateList", rpc("UpdateList"), ok, "Remove and add members", op(updateList)},
		{del, "/lists/{name}", "deleteList", rpc("DeleteList"), ok, "Delete a list that is not in use", op(deleteList)},

		{get, "/feed-catalog", "getFeedCatalog", rpc("GetFeedCatalog"), ok, "List the feeds that can be added by name", direct((*api.Service).GetFeedCatalog)},
		{get, "/feeds", "listFeeds", rpc("ListFeeds"), ok, "List feeds", direct((*api.Service).ListFeeds)},
		{post, "/feeds", "addFeed", rpc("AddFeed"), created, "Add a feed and wait for its first download", op(addFeed)},
		{patch, "/feeds/{name}", "updateFeed", rpc("UpdateFeed"), ok, "Change the fields given", op(updateFeed)},
		{post, "/feeds/{name}/refresh", "refreshFeed", rpc("RefreshFeed"), ok, "Download a feed now", op(refreshFeed)},
		{del, "/feeds/{name}", "deleteFeed", rpc("DeleteFeed"), ok, "Delete a feed and its rules", op(deleteFeed)},
		{get, "/geoip", "getGeoIP", rpc("GetGeoIP"), ok, "Describe the country table", direct((*api.Service).GetGeoIP)},
		{put, "/geoip", "loadGeoIP", rpc("LoadGeoIP"), ok, "Replace the country table with a database's", upload(geo.MaxSize, loadGeoIP)},
		{get, "/asn", "getASNs", rpc("GetASNs"), ok, "Describe the ASN table", direct((*api.Service).GetASNs)},
		{put, "/asn", "loadASNs", rpc("LoadASNs"), ok, "Replace the ASN table with a database's", upload(geo.MaxSize, loadASNs)},

		{get, "/audit", "listAudit", rpc("ListAudit"), ok, "List changes and refused requests, newest first", op(listAudit)},
		{get, "/stats", "getStats", rpc("GetStats"), ok, "Sum the traffic of all nodes", op(getStats)},
		{get, "/cluster", "getCluster", rpc("GetClusterStatus"), ok, "Describe each node", direct((*api.Service).GetClusterStatus)},
		{get, "/backup", "backup", rpc("Backup"), ok, "Download the cluster's whole state", op(backup)},

		{get, "/watch", "watch", rpc("Watch"), ok, "List the changes after an index, or wait for the next", op(watch)},
		{get, "/webhooks", "listWebhooks", rpc("ListWebhooks"), ok, "List webhooks", direct((*api.Service).ListWebhooks)},
		{post, "/webhooks", "addWebhook", rpc("AddWebhook"), created, "Add a webhook and get its secret", op(addWebhook)},
		{post, "/webhooks/{name}/test", "testWebhook", rpc("TestWebhook"), ok, "Send a test event now", op(testWebhook)},
		{del, "/webhooks/{name}", "deleteWebhook", rpc("DeleteWebhook"), ok, "Delete a webhook", op(deleteWebhook)},

		{get, "/tokens", "listTokens", rpc("ListTokens"), ok, "List tokens", op(listTokens)},
		{post, "/tokens", "createToken", rpc("CreateToken"), created, "Create a token", op(createToken)},
		{del, "/tokens/{name}", "revokeToken", rpc("RevokeToken"), ok, "Revoke a token", op(revokeToken)},

		{post, "/session", "signIn", public, ok, "Trade the token in the body for a session", op(signIn)},
		{get, "/session", "getSession", anyReader, ok, "Say who is calling", op(getSession)},
		{del, "/session", "signOut", anyReader, empty, "End the session", op(signOut)},

		{get, "/health", "health", public, ok, "Say that the process is alive", op(health)},
		{get, "/openapi.json", "describe", anyReader, ok, "Get this document", op(describe)},
	}
}
