package api

import (
	"cmp"
	"context"
	"fmt"

	"github.com/ipf-cluster/ipf/internal/acme/coverage"
	"github.com/ipf-cluster/ipf/internal/format/sitefile"
	"github.com/ipf-cluster/ipf/internal/fsm"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// usesHTTPS reports whether this node, or as far as the state shows any other, has automatic HTTPS.
func (s *Service) usesHTTPS(state *fsm.State) bool {
	return s.HTTPS != nil || len(state.Certificates) > 0
}

// ListCertificates says where each host stands.
func (s *Service) ListCertificates(ctx context.Context, _ *ipfv1.ListCertificatesRequest) (*ipfv1.ListCertificatesResponse, error) {
	state, stale := s.read(ctx)
	resp := &ipfv1.ListCertificatesResponse{Stale: stale}
	if s.usesHTTPS(state) {
		resp.Certificates = s.HTTPS.List(state)
	}
	switch {
	case s.HTTPS == nil:
		resp.Notes = []string{"this node runs without --https-addr, so it orders and serves no certificates"}
	case len(state.Certificates) >= fsm.MaxCertificates:
		resp.Notes = []string{fmt.Sprintf("there are %d certificates, which is the limit, so no more hosts get one", fsm.MaxCertificates)}
	}
	return resp, nil
}

// RenewCertificate makes a host's next order due now.
func (s *Service) RenewCertificate(ctx context.Context, req *ipfv1.RenewCertificateRequest) (*ipfv1.RenewCertificateResponse, error) {
	host, err := netaddr.ParseHost(req.GetHost())
	if err != nil {
		return nil, err
	}
	cmd := &ipfv1.Command{Change: &ipfv1.Command_RenewCertificate{RenewCertificate: host}}
	state, _ := s.read(ctx)
	switch why := coverage.WhyNot(host); {
	case s.HTTPS.File(host) != nil:
		return nil, errs.Invalid.Errorf("this node serves %q from --proxy-cert; to renew it, replace that file", host)
	case why != "":
		return nil, errs.Invalid.Errorf("%s", why)
	case !s.usesHTTPS(state):
		return nil, errs.NotFound.Errorf("no certificate has been ordered for %q, and this node runs without --https-addr", host)
	}
	if _, _, err := dryRun(ctx, state, cmd); err != nil { // or a typo would raise the cluster's format
		return nil, err
	}
	_, err = s.write(ctx, req, cmd)
	return &ipfv1.RenewCertificateResponse{}, err
}

// hostNotes names the hosts that get no certificate, or none from a public CA.
func (s *Service) hostNotes(state *fsm.State, hosts []string) []string {
	var n noteList
	for _, host := range hosts {
		if why := cmp.Or(coverage.WhyNot(host), coverage.WhyNotPublic(host)); why != "" && s.usesHTTPS(state) && s.HTTPS.File(host) == nil {
			n.add("%s: %s", host, why)
		}
	}
	return n.list()
}

// httpsNotes says what a site file's email and hosts come to. It takes the email out of the
// file if that alone would raise the cluster's format: such files are older than HTTPS.
func (s *Service) httpsNotes(state *fsm.State, file *sitefile.File) []string {
	if file.Global == nil || file.Global.Settings["email"] == "" || s.usesHTTPS(state) {
		var hosts []string
		for _, site := range file.Sites {
			hosts = append(hosts, site.App.Hosts...)
		}
		return s.hostNotes(state, hosts)
	}
	if state.Format > 1 {
		return []string{"email has no effect until a node runs with --https-addr"}
	}
	delete(file.Global.Settings, "email")
	return []string{"email has no effect until a node runs with --https-addr; apply the file again then"}
}
