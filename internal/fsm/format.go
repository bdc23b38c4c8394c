package fsm

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/ipf-cluster/ipf/internal/policy"
	"github.com/ipf-cluster/ipf/internal/util/errs"
	"github.com/ipf-cluster/ipf/internal/util/netaddr"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Format is the newest version of entries, snapshots and backups that this build
// reads. It writes each in the lowest one that carries its content.
const Format = 2

// introducedIn gives the format that introduced each feature newer than format 1. A
// key is the full name of a protobuf field of a command or snapshot record, or "KIND
// WORD" where KIND is setting, action, source or role, or "setting NAME VALUE".
var introducedIn = func() map[string]int {
	formats := map[string]int{
		exemptSubtree: 2, ruleForSet: 2, stemRoute: 2, h2cUpstream: 2,
		"setting preflight": 2, "setting preflight check": 2, "setting preflight pass": 2,
		"setting deny-body page": 2, "setting contact": 2, "setting page-template": 2,
		"setting failure-limit": 2, "setting failure-statuses": 2, "setting probe-limit": 2, "setting trap-paths": 2, "setting ban-neighbours": 2,
		"role reporter": 2, "setting email": 2,

		"setting satisfy": 2, "setting satisfy all": 2, "setting satisfy any": 2,
		"setting upstream-verify": 2, "setting upstream-verify on": 2, "setting upstream-verify off": 2,
		"setting upstream-ca": 2, "setting upstream-server-name": 2, "setting upstream-upgrades": 2,
	}
	for message, fields := range fieldsOfFormat2 {
		for field := range strings.FieldsSeq(fields) {
			formats["ipf.v1."+message+"."+field] = 2
		}
	}
	return formats
}()

// fieldsOfFormat2 has the new protobuf fields of each message.
var fieldsOfFormat2 = map[string]string{
	"ASNs": "info prefixes numbers names",
	"App":  "access policy_summary upstream_settings",
	"Command": "by_admin edit_list delete_list resolve_hosts load_asns update_feed set_proxy_lists undo edit_rule add_webhook delete_webhook test_webhook set_delivery notice " +
		"put_certificate renew_certificate delete_certificate put_file delete_files set_lease reseal",
	"Command.AddRules":         "sets",
	"Command.ApplySites":       "lists",
	"Command.Declaration":      "set_rules",
	"Command.EditList":         "name create add remove",
	"Command.EditRule":         "id reason terms",
	"Command.Notice":           "conditions event detail",
	"Command.Refresh":          "add_sets remove_sets asns",
	"Command.Reseal":           "name old sealed",
	"Command.SetLease":         "name holder duration",
	"Command.ResolveHosts":     "hosts",
	"Command.SetDelivery":      "name delivery",
	"Command.Undo":             "index summary patch force",
	"Command.UpdateFeed":       "feed fields",
	"Condition":                "id name failing",
	"Conditions":               "kind revision all",
	"Delivery":                 "revision cursor batch_end status",
	"Entries":                  "prefixes sets",
	"Feed":                     "asns list format column select catalog more_urls",
	"FeedStatus":               "notes",
	"Host":                     "name addresses error failing_since state",
	"Lease":                    "name holder expires_at",
	"ProxyLists":               "node lists",
	"Result":                   "removed undone conflicts",
	"Route":                    "notes access policy_summary upstream_settings",
	"Rule":                     "as_name",
	"SnapshotRecord":           "asns list proxy_lists patch webhook conditions certificate file lease",
	"SnapshotRecord.ListPart":  "name from_file source members hosts",
	"SnapshotRecord.PatchPart": "index data",
	"StoredCertificate":        "host chain sealed_key directory issuer serial obtained_at expires_at next_at failures error",
	"StoredFile":               "key sealed modified",
	"StoredWebhook":            "webhook key delivery",
	"Webhook":                  "name url events format status",
	"WebhookStatus":            "state error failures waiting succeeded_at next_at",
}

const (
	exemptSubtree = "a wildcard in exempt-paths"
	ruleForSet    = "a rule for a list or an autonomous system"
	stemRoute     = "a route such as /admin*"
	h2cUpstream   = "an h2c upstream"
)

// A Need is the lowest format that can hold a command.
type Need struct {
	Format int
	Cause  string // the feature that needs it
}

// Needs returns the format that a node must read to apply cmd. It fails if cmd has
// something that this version does not know.
func Needs(cmd *ipfv1.Command) (Need, error) {
	in := scanFormat(cmd, 0)
	if in.unknown != "" {
		return in.Need, errs.Invalid.Errorf("this node's version of ipf does not know %s", in.unknown)
	}
	return in.Need, nil
}

// enforceFormat makes sure that a command or record which is labelled with a format
// has the same effect on every version that reads that format.
//
// Versions that read only format 1 copy unknown fields into the log and ignore them,
// and refuse unknown words as bad input. Later versions refuse both before they reach the log.
func enforceFormat(m proto.Message, format int) error {
	switch in := scanFormat(m, format); {
	case format > 1 && (in.Format > format || in.unknown != "" || in.dropped != ""):
		return fmt.Errorf("it has %s, %w", cmp.Or(in.unknown, in.dropped, in.Cause), errs.ErrNewerFormat)
	case in.Format > format:
		return errs.Invalid.Errorf("%s needs format %d", in.Cause, in.Format)
	}
	return nil
}

// A formatScan finds what in a message needs a newer format, or is unknown.
type formatScan struct {
	Need
	limit   int
	dropped string // a field that is newer than limit
	unknown string
}

// scanFormat walks a message. Given a limit other than 0, it clears the fields that
// are newer or unknown, which would otherwise end up in a snapshot.
func scanFormat(m proto.Message, limit int) formatScan {
	in := formatScan{Need: Need{Format: 1}, limit: limit}
	in.message(m.ProtoReflect())
	return in
}

func (in *formatScan) message(m protoreflect.Message) {
	if len(m.GetUnknown()) > 0 {
		in.unknown = "a field of " + string(m.Descriptor().FullName())
		if in.limit > 0 {
			m.SetUnknown(nil)
		}
	}
	m.Range(func(f protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		switch name := string(f.FullName()); {
		case in.limit > 0 && introducedIn[name] > in.limit:
			m.Clear(f)
			in.dropped = name
		case f.IsMap():
			in.require(name)
			v.Map().Range(func(key protoreflect.MapKey, v protoreflect.Value) bool {
				in.pair(f, key.String(), v)
				return true
			})
		case f.IsList():
			in.require(name)
			for i := range v.List().Len() {
				in.value(f, v.List().Get(i))
			}
		default:
			in.require(name)
			in.value(f, v)
		}
		return true
	})
}

func (in *formatScan) value(f protoreflect.FieldDescriptor, v protoreflect.Value) {
	switch name := f.Name(); {
	case f.Message() != nil:
		if f.Message().ParentFile().Package() != "google.protobuf" { // well-known types never change
			in.message(v.Message())
		}
	case f.FullName() == "ipf.v1.Event.action": // free text
	case name == "action" || name == "source" || name == "role":
		in.word(string(name), v.String())
	case name == "settings":
		in.word("setting", v.String())
	case (name == "prefix" || name == "prefixes") && f.Kind() == protoreflect.StringKind && policy.NamesSet(v.String()):
		in.require(ruleForSet)
	case (f.FullName() == "ipf.v1.Route.pattern" || f.FullName() == "ipf.v1.Scope.route") && policy.IsStem(v.String()):
		in.require(stemRoute)
	case name == "upstream" && netaddr.IsH2C(v.String()):
		in.require(h2cUpstream)
	case f.FullName() == "ipf.v1.Command.restore":
		if rest, ok := bytes.CutPrefix(v.Bytes(), []byte(snapshotMagic)); ok && len(rest) > 0 && int(rest[0]) > in.Format {
			in.Need = Need{int(rest[0]), "the backup"}
		}
	}
}

func (in *formatScan) pair(f protoreflect.FieldDescriptor, key string, v protoreflect.Value) {
	switch f.Name() {
	case "rules", "set_rules":
		in.word("action", key)
	case "settings", "upstream_settings":
		in.word("setting", key)
		in.require("setting " + key + " " + v.String())
		if key == "exempt-paths" && strings.Contains(v.String(), "*") {
			in.require(exemptSubtree)
		}
	}
	in.value(f.MapValue(), v)
}

func (in *formatScan) word(kind, word string) {
	in.require(kind + " " + word)
	known := true
	switch kind {
	case "setting":
		known = slices.ContainsFunc(policy.Settings, func(s policy.Setting) bool { return s.Name == word })
	case "action":
		_, err := policy.ParseAction(word)
		known = err == nil
	}
	if !known {
		in.unknown = fmt.Sprintf("the %s %.60q", kind, word)
	}
}

func (in *formatScan) require(key string) {
	if format := introducedIn[key]; format > in.Format {
		in.Need = Need{format, strings.Clone(key)} // so that key stays on the stack
	}
}
