package fsm

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/ipf-cluster/ipf/internal/fsm/wire"
	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/trie"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// CheckSnapshot says whether in starts as a snapshot that this version can read.
// It consumes nothing.
func CheckSnapshot(in *bufio.Reader) error {
	head, err := in.Peek(len(snapshotMagic) + 1)
	if err != nil || !bytes.HasPrefix(head, []byte(snapshotMagic)) {
		return fmt.Errorf("%w: not an ipf snapshot", errs.ErrDamaged)
	}
	return checkFormat(head[len(snapshotMagic)])
}

// Restore returns the machine that a snapshot holds.
func Restore(in io.Reader) (*Machine, error) {
	r := &checksumReader{in: bufio.NewReaderSize(in, 64<<10), crc: crc32.New(castagnoli)}
	if err := CheckSnapshot(r.in); err != nil {
		return nil, err
	}
	head := make([]byte, len(snapshotMagic)+1)
	_, _ = r.Read(head) // it is in the buffer
	m, err := readRecords(r, int(head[len(snapshotMagic)]))
	if err != nil && !errors.Is(err, errs.ErrNewerFormat) {
		return nil, fmt.Errorf("%w: %s", errs.ErrDamaged, err.Error()) // not wrapped, or it would pass for bad input
	}
	if rest, err := io.ReadAll(io.LimitReader(r.in, checksumSize+1)); err != nil || !bytes.Equal(rest, r.crc.Sum(nil)) {
		return nil, fmt.Errorf("%w: wrong checksum", errs.ErrDamaged)
	}
	return m, err
}

// readRecords reads on to the end after an unknown record, since only the checksum can
// tell a newer format from damage.
func readRecords(r protodelim.Reader, format int) (*Machine, error) {
	x := restorer{transaction: transaction{Editor: policy.NewState().Edit(time.Time{})}}
	x.countries, x.asns = trie.Table[policy.Country]{}.Edit(), trie.Table[policy.ASN]{}.Edit()
	x.state.Format = format
	var unknown error
	for {
		var record ipfv1.SnapshotRecord
		err := protodelim.UnmarshalOptions{MaxSize: maxRecordSize}.UnmarshalFrom(r, &record)
		switch {
		case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
			return nil, errors.New("it is cut off")
		case err != nil:
			return nil, err
		case record.GetEnd() && unknown != nil:
			return nil, unknown
		case record.GetEnd():
			return x.finish()
		}
		if part := record.GetPatch(); part != nil { // it belongs to no format
			x.state.History.restorePatch(part)
			continue
		}
		if record.GetRequest() == nil { // requests are numerous, and only serve retries
			unknown = cmp.Or(unknown, enforceFormat(&record, format))
		}
		if unknown != nil {
			continue
		}
		if err := x.restore(&record); err != nil {
			return nil, err
		}
	}
}

// A restorer builds a machine from a snapshot's records.
type restorer struct {
	transaction
	countries  *trie.Editor[policy.Country]
	asns       *trie.Editor[policy.ASN]
	header     *ipfv1.SnapshotRecord_Header
	requests   requestTable
	staging    staging
	lastRuleID uint64
}

func (x *restorer) restore(record *ipfv1.SnapshotRecord) (err error) {
	switch r := record.GetRecord().(type) {
	case *ipfv1.SnapshotRecord_Header_:
		x.header = r.Header
	case *ipfv1.SnapshotRecord_Token:
		t, err := wire.ParseStoredToken(r.Token)
		if err != nil {
			return err
		}
		return x.Tokens().Create(t)
	case *ipfv1.SnapshotRecord_App:
		return x.createApp(r.App)
	case *ipfv1.SnapshotRecord_Route:
		return x.putRoute("", x.CreateRoute, r.Route)
	case *ipfv1.SnapshotRecord_Policy:
		return x.setPolicy(r.Policy)
	case *ipfv1.SnapshotRecord_Rules_:
		return x.restoreRules(r.Rules)
	case *ipfv1.SnapshotRecord_Request_:
		x.requests.push(r.Request)
	case *ipfv1.SnapshotRecord_Offender_:
		o, err := wire.ParseOffender(r.Offender)
		if err == nil {
			x.RestoreOffender(o)
		}
		return err
	case *ipfv1.SnapshotRecord_Feed:
		x.state.putFeed(r.Feed)
	case *ipfv1.SnapshotRecord_Countries:
		x.state.GeoIP = r.Countries.GetInfo()
		if err := wire.CountryCodec.Unpack(r.Countries.GetPrefixes(), r.Countries.GetCodes(), x.countries); err != nil {
			return err
		}
		return x.SetCountries(x.countries.Table())
	case *ipfv1.SnapshotRecord_Asns:
		if x.state.ASNInfo = r.Asns.GetInfo(); x.state.ASNInfo == nil {
			return wire.ASNCodec.Unpack(r.Asns.GetPrefixes(), r.Asns.GetNumbers(), x.asns)
		}
		return x.SetASNs(policy.ASNTable{Prefixes: x.asns.Table(), Names: wire.ParseASNames(r.Asns.GetNames())})
	case *ipfv1.SnapshotRecord_List:
		return x.restoreList(r.List)
	case *ipfv1.SnapshotRecord_ProxyLists:
		return x.setProxyLists(r.ProxyLists)
	case *ipfv1.SnapshotRecord_Webhook:
		x.state.putWebhook(r.Webhook)
	case *ipfv1.SnapshotRecord_Conditions:
		x.state.putConditions(r.Conditions)
	case *ipfv1.SnapshotRecord_Certificate:
		x.state.putCertificate(r.Certificate)
	case *ipfv1.SnapshotRecord_File:
		x.state.putFile(r.File)
	case *ipfv1.SnapshotRecord_Lease:
		x.state.putLease(r.Lease)
	case *ipfv1.SnapshotRecord_Forgotten:
		x.state.History.EvictedIndex = r.Forgotten
	case *ipfv1.SnapshotRecord_Past_:
		return x.restoreEvent(r.Past)
	case *ipfv1.SnapshotRecord_Filed_:
		return x.restoreOwnership(r.Filed)
	case *ipfv1.SnapshotRecord_Staged_:
		x.staging, err = x.staging.add(r.Staged.GetStage(), wire.Time(r.Staged.GetTime()))
	default:
		return errors.New("unknown kind of record")
	}
	return err
}

func (x *restorer) restoreList(part *ipfv1.SnapshotRecord_ListPart) error {
	if x.View().List(part.GetName()) == nil {
		if err := x.CreateList(part.GetName(), part.GetFromFile()); err != nil {
			return err
		}
	}
	if part.GetMembers() == nil {
		hosts, err := wire.ParseHosts(part.GetHosts())
		x.SetListResolutions(part.GetName(), hosts)
		return err
	}
	members, err := wire.ParseEntries(part.GetMembers().GetPrefixes(), part.GetMembers().GetSets())
	if err == nil {
		_, _, err = x.ChangeList(part.GetName(), policy.Source(part.GetSource()), members, policy.Entries{})
	}
	return err
}

func (x *restorer) restoreOwnership(f *ipfv1.SnapshotRecord_Filed) error {
	scope, err := wire.ParseScope(f.GetScope())
	if err == nil && len(f.GetUsers()) > 0 {
		err = x.SetUsers(scope, f.GetUsers())
	}
	if err != nil {
		return err
	}
	return x.SetOwnership(scope, policy.Ownership{Created: f.GetMade(), Settings: f.GetSettings()})
}

func (x *restorer) restoreRules(run *ipfv1.SnapshotRecord_Rules) error {
	rules, err := wire.UnpackRules(x.lastRuleID, run)
	for r := range rules.All {
		if err := x.RestoreRule(r); err != nil {
			return err
		}
		x.lastRuleID = r.ID
	}
	return err
}

func (x *restorer) restoreEvent(past *ipfv1.SnapshotRecord_Past) (err error) {
	e := &Event{Summary: past.GetEvent()}
	if e.Put, err = wire.UnpackRules(0, past.GetPut()...); err != nil {
		return err
	}
	if e.Removed, err = wire.UnpackRules(0, past.GetRemoved()...); err != nil {
		return err
	}
	x.state.History.add(e)
	return nil
}

func (x *restorer) finish() (*Machine, error) {
	if x.header == nil {
		return nil, errors.New("it has no header")
	}
	x.ReserveRuleIDs(x.header.GetLastRuleId())
	state, err := x.Commit()
	if err != nil {
		return nil, err
	}
	restored := x.state
	restored.State, restored.Index, restored.ClusterID = state, x.header.GetIndex(), x.header.GetClusterId()
	return &Machine{state: &restored, requests: x.requests, staging: x.staging}, nil
}

// A checksumReader sums exactly the bytes that were consumed, not those buffered.
type checksumReader struct {
	in  *bufio.Reader
	crc hash.Hash32
}

func (r *checksumReader) Read(p []byte) (int, error) {
	n, err := r.in.Read(p)
	r.crc.Write(p[:n])
	return n, err
}

func (r *checksumReader) ReadByte() (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r, b[:])
	return b[0], err
}
