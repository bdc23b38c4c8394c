package rest

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

type checkQuery struct {
	Address string `json:"address" required:"true" doc:"The client's address."`
	Host    string `json:"host"`
	Path    string `json:"path"`
	App     string `json:"app" doc:"Judge as this application, whatever the host."`
}

func check(c *call, q *checkQuery, _ *none) (*ipfv1.CheckResponse, error) {
	return c.service.Check(c.ctx, &ipfv1.CheckRequest{Address: q.Address, Host: q.Host, Path: q.Path, App: q.App})
}

type newFeed struct {
	feed       ipfv1.Feed
	AuthHeader string `json:"auth_header" doc:"One header to send, as Name: value. It is never shown again."`
}

func (f *newFeed) base() proto.Message { return &f.feed }

func addFeed(c *call, _ *none, in *newFeed) (*ipfv1.AddFeedResponse, error) {
	return c.service.AddFeed(c.ctx, &ipfv1.AddFeedRequest{RequestId: c.requestID, Feed: &in.feed, AuthHeader: in.AuthHeader})
}

func updateFeed(c *call, feed *nameParam, in *newFeed) (*ipfv1.UpdateFeedResponse, error) {
	if err := setFromURL("name", &in.feed.Name, feed.Name); err != nil {
		return nil, err
	}
	given := slices.DeleteFunc(slices.Clone(wire.FeedFields), func(name string) bool { return !c.members.has(name) })
	return c.service.UpdateFeed(c.ctx, &ipfv1.UpdateFeedRequest{RequestId: c.requestID, Feed: &in.feed, AuthHeader: in.AuthHeader, Fields: given})
}

type feedRefresh struct {
	nameParam
	Force bool `json:"force" doc:"Accept a list that has shrunk by over half."`
}

func refreshFeed(c *call, p *feedRefresh, _ *none) (*ipfv1.RefreshFeedResponse, error) {
	return c.service.RefreshFeed(c.ctx, &ipfv1.RefreshFeedRequest{RequestId: c.requestID, Name: p.Name, Force: p.Force})
}

func deleteFeed(c *call, feed *nameParam, _ *none) (*ipfv1.DeleteFeedResponse, error) {
	return c.service.DeleteFeed(c.ctx, &ipfv1.DeleteFeedRequest{RequestId: c.requestID, Name: feed.Name})
}

func renewCertificate(c *call, host *nameParam, _ *none) (*ipfv1.RenewCertificateResponse, error) {
	return c.service.RenewCertificate(c.ctx, &ipfv1.RenewCertificateRequest{RequestId: c.requestID, Host: host.Name})
}

type auditQuery struct {
	EventType   string `json:"event_type" enum:"change security"`
	EventAction string `json:"event_action" doc:"Such as ip_blocked or rate_limited."`
	Prefix      string `json:"prefix" doc:"An address or prefix that holds the client, or overlaps a changed rule."`
	App         string `json:"app"`
	Since       string `json:"since" doc:"RFC 3339; UTC if it has no zone."`
	Until       string `json:"until" doc:"RFC 3339; UTC if it has no zone."`
	pagination
}

func listAudit(c *call, q *auditQuery, _ *none) (_ *ipfv1.ListAuditResponse, err error) {
	req := &ipfv1.ListAuditRequest{EventType: q.EventType, EventAction: q.EventAction, Prefix: q.Prefix, App: q.App, Skip: q.Skip}
	if req.Limit, err = q.size(); err != nil {
		return nil, err
	}
	if q.Since != "" {
		if req.Since, err = parseTime("since", q.Since); err != nil {
			return nil, err
		}
	}
	if q.Until != "" {
		if req.Until, err = parseTime("until", q.Until); err != nil {
			return nil, err
		}
	}
	return c.service.ListAudit(c.ctx, req)
}

type statsQuery struct {
	Window string `json:"window" doc:"How far back to look: 1h by default, at most 24h."`
	Top    uint32 `json:"top" doc:"How many clients and rules to list: 10 by default, at most 100."`
}

func getStats(c *call, q *statsQuery, _ *none) (*ipfv1.GetStatsResponse, error) {
	return c.service.GetStats(c.ctx, &ipfv1.GetStatsRequest{Window: q.Window, Top: q.Top})
}

func listTokens(c *call, p *page, _ *none) (*ipfv1.ListTokensResponse, error) {
	return c.service.ListTokens(c.ctx, &ipfv1.ListTokensRequest{PageSize: p.Size, PageToken: p.Token})
}

type newToken struct {
	Name   string `json:"name" required:"true"`
	Role   string `json:"role" required:"true" enum:"admin writer reader reporter bypass"`
	Secret string `json:"secret" doc:"If absent, the node makes one."`
}

func createToken(c *call, _ *none, in *newToken) (*ipfv1.CreateTokenResponse, error) {
	return c.service.CreateToken(c.ctx, &ipfv1.CreateTokenRequest{RequestId: c.requestID, Name: in.Name, Role: in.Role, Secret: in.Secret})
}

func revokeToken(c *call, token *nameParam, _ *none) (*ipfv1.RevokeTokenResponse, error) {
	return c.service.RevokeToken(c.ctx, &ipfv1.RevokeTokenRequest{RequestId: c.requestID, Name: token.Name})
}

type liveness struct {
	Status string `json:"status" enum:"ok"`
}

func health(*call, *anyParams, *none) (*liveness, error) { return &liveness{"ok"}, nil }
