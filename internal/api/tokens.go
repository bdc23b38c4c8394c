package api

import (
	"cmp"
	"context"

	"github.com/ipf-cluster/ipf/internal/auth"
	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/parse"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// CreateToken adds a token and returns its secret, which is not kept.
func (s *Service) CreateToken(ctx context.Context, req *ipfv1.CreateTokenRequest) (*ipfv1.CreateTokenResponse, error) {
	secret := cmp.Or(req.GetSecret(), auth.NewSecret())
	if err := auth.CheckSecret(secret); err != nil {
		return nil, err
	}
	hash := auth.HashSecret(secret)
	token, err := wire.ParseStoredToken(&ipfv1.StoredToken{Token: &ipfv1.Token{Name: req.GetName(), Role: req.GetRole()}, Hash: hash[:]})
	if err != nil {
		return nil, err
	}
	if _, err := s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_CreateToken{CreateToken: wire.StoredToken(token)}}); err != nil {
		return nil, err
	}
	if created, ok := s.state().Tokens.Authenticate(secret); ok {
		token = created
	} else if req.GetSecret() == "" {
		return nil, errs.Exists.Errorf("an earlier try of this call created token %q, and its secret is lost; revoke it and create it again", token.Name)
	}
	return &ipfv1.CreateTokenResponse{Token: wire.Token(token), Secret: secret}, nil
}

// ListTokens returns one page of tokens.
func (s *Service) ListTokens(ctx context.Context, req *ipfv1.ListTokensRequest) (*ipfv1.ListTokensResponse, error) {
	size, after, err := parsePage(req)
	if err != nil {
		return nil, err
	}
	state, stale := s.read(ctx)
	resp := &ipfv1.ListTokensResponse{Stale: stale}
	for _, t := range state.Tokens.All() {
		if t.Name <= after {
			continue
		}
		if len(resp.Tokens) == size {
			resp.NextPageToken = pageToken(after)
			break
		}
		resp.Tokens, after = append(resp.Tokens, wire.Token(t)), t.Name
	}
	return resp, nil
}

// RevokeToken removes a token.
func (s *Service) RevokeToken(ctx context.Context, req *ipfv1.RevokeTokenRequest) (*ipfv1.RevokeTokenResponse, error) {
	name, err := parse.Name("token name", req.GetName())
	if err != nil {
		return nil, err
	}
	_, err = s.write(ctx, req, &ipfv1.Command{Change: &ipfv1.Command_RevokeToken{RevokeToken: name}})
	return &ipfv1.RevokeTokenResponse{}, err
}
