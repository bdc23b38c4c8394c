package rest

import ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"

type newList struct {
	Name    string   `json:"name" required:"true"`
	Members []string `json:"members" doc:"Addresses, prefixes, ranges, host names and autonomous systems such as AS64500."`
}

func createList(c *call, _ *none, in *newList) (*ipfv1.CreateListResponse, error) {
	return c.service.CreateList(c.ctx, &ipfv1.CreateListRequest{RequestId: c.requestID, Name: in.Name, Members: in.Members})
}

type listQuery struct {
	nameParam
	page
}

func getList(c *call, q *listQuery, _ *none) (*ipfv1.GetListResponse, error) {
	return c.service.GetList(c.ctx, &ipfv1.GetListRequest{Name: q.Name, PageSize: q.Size, PageToken: q.Token})
}

type listChange struct {
	Add    []string `json:"add"`
	Remove []string `json:"remove" doc:"If one is no member, nothing changes."`
}

func updateList(c *call, list *nameParam, in *listChange) (*ipfv1.UpdateListResponse, error) {
	return c.service.UpdateList(c.ctx, &ipfv1.UpdateListRequest{RequestId: c.requestID, Name: list.Name, Add: in.Add, Remove: in.Remove})
}

func deleteList(c *call, list *nameParam, _ *none) (*ipfv1.DeleteListResponse, error) {
	return c.service.DeleteList(c.ctx, &ipfv1.DeleteListRequest{RequestId: c.requestID, Name: list.Name})
}
