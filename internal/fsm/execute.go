package fsm

import (
	"fmt"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// execute applies cmd to next and fills in result. If open is not nil, changes to
// rules go into it and are not committed. After an error, next and open are unchanged.
func execute(next *State, open *policy.Editor, cmd *ipfv1.Command, result *ipfv1.Result) error {
	x := transaction{Editor: open, state: *next, cmd: cmd, result: result}
	if now := cmd.GetTime().AsTime(); open == nil {
		x.Editor = next.Edit(now)
	} else {
		open.Continue(now)
	}
	var trail *policy.Trail
	if undoable(cmd) {
		trail = x.StartTrail()
	}
	err := x.run()
	if err != nil {
		return err
	}
	delta := x.Delta()
	if open == nil {
		if x.state.State, err = x.Commit(); err != nil {
			return err
		}
		x.state.dropOrphanedFeeds()
	}
	if e := x.event; e != nil {
		e.Index, e.Time, e.Author = next.Index, cmd.GetTime(), cmd.GetAuthor()
		e.PutCount, e.RemovedCount = uint32(delta.PutCount), uint32(delta.RemovedCount)
		e.Truncated = e.Truncated || delta.PutCount > delta.Put.Len() || delta.RemovedCount > delta.Removed.Len()
		x.state.History.add(&Event{Summary: e, Put: delta.Put, Removed: delta.Removed})
		if trail != nil {
			x.state.History.addPatch(e.Index, x.patch(next, trail).Encode(patchBudget))
		}
		x.state.History.trimPatches(cmd.GetTime().AsTime())
	}
	*next = x.state
	return nil
}

// DryRun returns the state and the result that cmd would lead to from s, and changes
// nothing. That state's history has only cmd's own event.
func DryRun(s *State, cmd *ipfv1.Command) (*State, *ipfv1.Result, error) {
	next := *s
	next.Index, next.History = s.Index+1, History{}
	result := &ipfv1.Result{Index: next.Index}
	return &next, result, execute(&next, nil, cmd, result)
}

// A transaction is one command being applied.
type transaction struct {
	*policy.Editor
	state  State // its policy.State is the one before the command
	cmd    *ipfv1.Command
	result *ipfv1.Result
	event  *ipfv1.Event // nil if the history gets none
}

func (x *transaction) run() error {
	switch c := x.cmd.GetChange().(type) {
	case *ipfv1.Command_AddRules_:
		return x.addRules(c.AddRules)
	case *ipfv1.Command_EditRule_:
		return x.editRule(c.EditRule)
	case *ipfv1.Command_ImportRules_:
		return x.importRules(c.ImportRules)
	case *ipfv1.Command_AddBans_:
		return x.addBans(c.AddBans)
	case *ipfv1.Command_DeleteRules_:
		return x.deleteRules(c.DeleteRules)
	case *ipfv1.Command_ExpireRules_:
		x.result.Count = uint32(x.ExpireRules(int(c.ExpireRules.GetLimit())))
		x.setRulesEvent(rulesExpired)
		return nil

	case *ipfv1.Command_SetPolicy:
		return x.setPolicy(c.SetPolicy)
	case *ipfv1.Command_CreateApp:
		return x.createApp(c.CreateApp)
	case *ipfv1.Command_UpdateApp_:
		return x.updateApp(c.UpdateApp)
	case *ipfv1.Command_CreateRoute:
		return x.putRoute("route_created", x.CreateRoute, c.CreateRoute)
	case *ipfv1.Command_UpdateRoute:
		return x.putRoute("route_updated", x.UpdateRoute, c.UpdateRoute)
	case *ipfv1.Command_DeleteScope_:
		return x.deleteScope(c.DeleteScope)
	case *ipfv1.Command_ApplySites_:
		return x.applySites(c.ApplySites)

	case *ipfv1.Command_EditList_:
		return x.editList(c.EditList)
	case *ipfv1.Command_DeleteList:
		return x.deleteList(c.DeleteList)
	case *ipfv1.Command_ResolveHosts_:
		return x.resolveHosts(c.ResolveHosts)
	case *ipfv1.Command_SetProxyLists:
		return x.setProxyLists(c.SetProxyLists)

	case *ipfv1.Command_AddFeed:
		return x.addFeed(c.AddFeed)
	case *ipfv1.Command_UpdateFeed_:
		return x.updateFeed(c.UpdateFeed)
	case *ipfv1.Command_RequestRefresh_:
		return x.requestRefresh(c.RequestRefresh)
	case *ipfv1.Command_Refresh_:
		return x.refresh(c.Refresh)
	case *ipfv1.Command_DeleteFeed:
		return x.deleteFeed(c.DeleteFeed)
	case *ipfv1.Command_LoadCountries:
		x.state.dropFeeds((*ipfv1.Feed).GetCountries)
		return x.loadCountries(c.LoadCountries)
	case *ipfv1.Command_LoadAsns:
		x.state.dropFeeds((*ipfv1.Feed).GetAsns)
		return x.loadASNs(c.LoadAsns)

	case *ipfv1.Command_AddWebhook:
		return x.addWebhook(c.AddWebhook)
	case *ipfv1.Command_DeleteWebhook:
		return x.deleteWebhook(c.DeleteWebhook)
	case *ipfv1.Command_TestWebhook:
		return x.testWebhook(c.TestWebhook)
	case *ipfv1.Command_SetDelivery_:
		return x.setDelivery(c.SetDelivery)
	case *ipfv1.Command_Notice_:
		return x.notice(c.Notice)

	case *ipfv1.Command_PutCertificate:
		return x.putCertificate(c.PutCertificate)
	case *ipfv1.Command_RenewCertificate:
		return x.renewCertificate(c.RenewCertificate)
	case *ipfv1.Command_DeleteCertificate:
		return x.deleteCertificate(c.DeleteCertificate)
	case *ipfv1.Command_PutFile:
		return x.putFile(c.PutFile)
	case *ipfv1.Command_DeleteFiles:
		return x.deleteFiles(c.DeleteFiles)
	case *ipfv1.Command_SetLease_:
		return x.setLease(c.SetLease)
	case *ipfv1.Command_Reseal_:
		return x.reseal(c.Reseal)

	case *ipfv1.Command_Undo_:
		return x.undo(c.Undo)
	case *ipfv1.Command_Init_:
		return x.init(c.Init)
	case *ipfv1.Command_Checkpoint:
		return nil
	case *ipfv1.Command_Restore:
		return x.restoreBackup(c.Restore)
	case *ipfv1.Command_Recover:
		x.setEvent("cluster_recovered", nil, fmt.Sprintf("cluster %s is now %s", x.state.ClusterID, c.Recover))
		x.state.ClusterID, x.event.Truncated = c.Recover, true
		return nil
	case *ipfv1.Command_CreateToken:
		return x.createToken(c.CreateToken)
	case *ipfv1.Command_RevokeToken:
		x.setEvent("token_revoked", nil, c.RevokeToken)
		return x.Tokens().Revoke(c.RevokeToken)
	case *ipfv1.Command_ResetAdminToken:
		x.setEvent("token_reset", nil, auth.FirstTokenName)
		return x.setFirstToken(c.ResetAdminToken)
	}
	return fmt.Errorf("unknown command, %w", errs.ErrNewerFormat)
}

// setEvent sets the event that the history gets if the command succeeds.
func (x *transaction) setEvent(action string, scope *ipfv1.Scope, detail string) {
	const maxDetail = 300 // characters
	x.event = &ipfv1.Event{Action: action, Scope: scope, Detail: fmt.Sprintf("%.*s", maxDetail, detail)}
}

func (x *transaction) init(c *ipfv1.Command_Init) error {
	if x.state.ClusterID != "" {
		return nil
	}
	x.state.ClusterID = c.GetClusterId()
	x.setEvent("cluster_founded", nil, c.GetClusterId())
	return x.setFirstToken(c.GetAdminTokenHash())
}

func (x *transaction) createToken(stored *ipfv1.StoredToken) error {
	t, err := wire.ParseStoredToken(stored)
	if err != nil {
		return err
	}
	t.Author, t.Created = x.cmd.GetAuthor(), x.cmd.GetTime().AsTime()
	x.setEvent("token_created", nil, fmt.Sprintf("%s, with the %s role", t.Name, t.Role))
	return x.Tokens().Create(t)
}

func (x *transaction) setFirstToken(b []byte) error {
	hash, err := wire.ParseTokenHash(b)
	if err != nil {
		return err
	}
	x.Tokens().SetFirst(hash, x.cmd.GetAuthor(), x.cmd.GetTime().AsTime())
	return nil
}
