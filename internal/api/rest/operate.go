package rest

import (
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

type whyQuery struct {
	Address string `json:"address" required:"true" doc:"A client's address, or the reference from a block page."`
}

func why(c *call, q *whyQuery, _ *none) (*ipfv1.WhyResponse, error) {
	return c.service.Why(c.ctx, &ipfv1.WhyRequest{Address: q.Address})
}

type unbanning struct {
	Address string `json:"address" required:"true" doc:"An address. A prefix also lifts the bans inside it."`
}

func unban(c *call, _ *none, in *unbanning) (*ipfv1.UnbanResponse, error) {
	return c.service.Unban(c.ctx, &ipfv1.UnbanRequest{RequestId: c.requestID, Address: in.Address})
}

type undoableQuery struct {
	Limit *uint32 `json:"limit" doc:"From 1 to 1000; 20 by default."`
}

func listUndoable(c *call, q *undoableQuery, _ *none) (*ipfv1.ListUndoableResponse, error) {
	limit, err := pagination{Limit: q.Limit}.size()
	if err != nil {
		return nil, err
	}
	return c.service.ListUndoable(c.ctx, &ipfv1.ListUndoableRequest{Limit: limit})
}

func undo(c *call, _ *none, in *ipfv1.UndoRequest) (*ipfv1.UndoResponse, error) {
	if c.members.has("index") && in.GetIndex() == 0 { // read as absent, it would undo another change
		return nil, errs.Invalid.Errorf(`the field "index" is empty; give it a value or leave it out`)
	}
	in.RequestId = c.requestID
	return c.service.Undo(c.ctx, in)
}
