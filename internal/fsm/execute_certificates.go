package fsm

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// These are part of the log format.
const (
	MaxCertificates = 5000
	maxFiles        = 1000
)

// ChallengeFiles is the folder of the files that answer a CA's challenges.
const ChallengeFiles = "challenges"

const certificateObtained = "certificate_obtained"

// Certificate returns what the cluster has for a host, or nil.
func (s *State) Certificate(host string) *ipfv1.StoredCertificate {
	return findByKey(s.Certificates, host, (*ipfv1.StoredCertificate).GetHost)
}

// File returns one of the ACME client's files, or nil.
func (s *State) File(key string) *ipfv1.StoredFile {
	return findByKey(s.Files, key, (*ipfv1.StoredFile).GetKey)
}

// Lease returns a lock's latest lease, which may have run out, or nil.
func (s *State) Lease(name string) *ipfv1.Lease {
	return findByKey(s.leases, name, (*ipfv1.Lease).GetName)
}

// InFolder reports whether a file's key is folder, or lies below it.
func InFolder(key, folder string) bool {
	rest, ok := strings.CutPrefix(key, folder)
	return ok && (rest == "" || rest[0] == '/')
}

func (s *State) putCertificate(c *ipfv1.StoredCertificate) {
	s.Certificates = putByKey(s.Certificates, c, (*ipfv1.StoredCertificate).GetHost)
}

func (s *State) putFile(f *ipfv1.StoredFile) {
	s.Files = putByKey(s.Files, f, (*ipfv1.StoredFile).GetKey)
}
func (s *State) putLease(l *ipfv1.Lease) { s.leases = putByKey(s.leases, l, (*ipfv1.Lease).GetName) }

// putCertificate takes an order's outcome. A failure leaves the host's certificate in place.
func (x *transaction) putCertificate(c *ipfv1.StoredCertificate) error {
	switch old := x.state.Certificate(c.GetHost()); {
	case old == nil && len(x.state.Certificates) >= MaxCertificates:
		return errs.Limit.Errorf("there are %d certificates, which is the limit", MaxCertificates)
	case len(c.GetChain()) > 0:
		x.setEvent(certificateObtained, nil, c.GetHost())
	case old != nil:
		failure := c
		c = proto.CloneOf(old)
		c.Failures, c.Error, c.NextAt = failure.GetFailures(), failure.GetError(), failure.GetNextAt()
	}
	x.state.putCertificate(c)
	return nil
}

func (x *transaction) renewCertificate(host string) error {
	c := proto.CloneOf(x.state.Certificate(host))
	if c == nil {
		return errs.NotFound.Errorf("no certificate has been ordered for %q", host)
	}
	c.NextAt = x.cmd.GetTime()
	x.state.putCertificate(c)
	x.setEvent("certificate_renewal_requested", nil, host)
	return nil
}

func (x *transaction) deleteCertificate(host string) error {
	x.state.Certificates = without(x.state.Certificates, func(c *ipfv1.StoredCertificate) bool { return c.GetHost() == host })
	return nil
}

func (x *transaction) putFile(f *ipfv1.StoredFile) error {
	if x.state.File(f.GetKey()) == nil && len(x.state.Files) >= maxFiles {
		return errs.Limit.Errorf("the ACME client has %d files, which is the limit", maxFiles)
	}
	f.Modified = x.cmd.GetTime()
	x.state.putFile(f)
	return nil
}

func (x *transaction) deleteFiles(folder string) error {
	x.state.Files = without(x.state.Files, func(f *ipfv1.StoredFile) bool { return InFolder(f.GetKey(), folder) })
	return nil
}

// reseal changes nothing if the secret has been replaced since it was read.
func (x *transaction) reseal(r *ipfv1.Command_Reseal) error {
	if c := proto.CloneOf(x.state.Certificate(r.GetName())); c != nil && bytes.Equal(c.GetSealedKey(), r.GetOld()) {
		c.SealedKey = r.GetSealed()
		x.state.putCertificate(c)
	}
	if f := proto.CloneOf(x.state.File(r.GetName())); f != nil && bytes.Equal(f.GetSealed(), r.GetOld()) {
		f.Sealed = r.GetSealed()
		x.state.putFile(f)
	}
	return nil
}

// setLease takes, renews or, with no duration, releases a lock.
func (x *transaction) setLease(c *ipfv1.Command_SetLease) error {
	now := x.cmd.GetTime().AsTime()
	x.state.leases = without(x.state.leases, func(l *ipfv1.Lease) bool {
		return !l.GetExpiresAt().AsTime().After(now) || l.GetName() == c.GetName() && l.GetHolder() == c.GetHolder()
	})
	switch {
	case c.GetDuration().AsDuration() <= 0:
	case x.state.Lease(c.GetName()) != nil:
		return errs.Exists.Errorf("another node holds the lock %q", c.GetName())
	default:
		x.state.putLease(&ipfv1.Lease{Name: c.GetName(), Holder: c.GetHolder(), ExpiresAt: timestamppb.New(now.Add(c.GetDuration().AsDuration()))})
	}
	return nil
}

// restoreCertificates adds a backup's to the cluster's own, which are newer.
func (x *transaction) restoreCertificates(backup *State) {
	for _, c := range backup.Certificates {
		own := x.state.Certificate(c.GetHost())
		if len(own.GetChain()) == 0 && (own != nil || len(x.state.Certificates) < MaxCertificates) {
			x.state.putCertificate(c)
		}
	}
	for _, f := range backup.Files {
		if len(x.state.Files) < maxFiles {
			x.state.putFile(cmp.Or(x.state.File(f.GetKey()), f))
		}
	}
}

// writeCertificates leaves out of a backup what belongs to the orders under way.
func (s *Snapshot) writeCertificates(write func(*ipfv1.SnapshotRecord)) {
	certificates, files, leases := s.state.Certificates, s.state.Files, s.state.leases
	if s.backup {
		files, leases = slices.DeleteFunc(slices.Clone(files), func(f *ipfv1.StoredFile) bool { return InFolder(f.GetKey(), ChallengeFiles) }), nil
	}
	for _, c := range certificates {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Certificate{Certificate: c}})
	}
	for _, f := range files {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_File{File: f}})
	}
	for _, l := range leases {
		write(&ipfv1.SnapshotRecord{Record: &ipfv1.SnapshotRecord_Lease{Lease: l}})
	}
}
