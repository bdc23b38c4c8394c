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
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// Format is the newest version of entries, snapshots and backups that this build
// reads. It writes each in the lowest one that carries its content.
const Format = 2

// added gives the format of all that format 1 lacks. A key is the full name of a
// field, which covers commands and snapshot records, or else a word after its kind:
// setting, action, source or role. A setting's word may be followed by a value.
var added = map[string]int{
	exemptSubtree:             2,
	"setting preflight":       2,
	"setting preflight check": 2,
	"setting preflight pass":  2,
	"ipf.v1.Route.notes":      2, // output only
}

const exemptSubtree = "a wildcard in exempt-paths"

// A Need is the lowest format that carries a command.
type Need struct {
	Format int
	Cause  string // what the format before lacks
}

// Needs returns what a node must read to apply cmd. The error is for something in
// it that this version does not know itself.
func Needs(cmd *ipfv1.Command) (Need, error) {
	in := inspect(cmd, 0)
	if in.unknown != "" {
		return in.Need, errs.Invalid.Errorf("this node's version of ipf does not know %s", in.unknown)
	}
	return in.Need, nil
}

// conform makes sure that a command or record which is labelled with a format
// has the same effect on every version that reads that format.
//
// Versions that read only format 1 pass on the fields that they do not know, and
// ignore them; they refuse such words as bad input. Later ones write neither.
func conform(m proto.Message, format int) error {
	switch in := inspect(m, format); {
	case format > 1 && (in.Format > format || in.unknown != "" || in.dropped != ""):
		return fmt.Errorf("it has %s, %w", cmp.Or(in.unknown, in.dropped, in.Cause), errs.ErrNewerFormat)
	case in.Format > format:
		return errs.Invalid.Errorf("%s needs format %d", in.Cause, in.Format)
	}
	return nil
}

// An inspection is what a message has that some version cannot read.
type inspection struct {
	Need
	limit   int
	dropped string // a field that is newer than limit
	unknown string
}

// inspect walks a message. Given a limit other than 0, it clears the fields that
// are newer or unknown, which would otherwise find their way into a snapshot.
func inspect(m proto.Message, limit int) inspection {
	in := inspection{Need: Need{Format: 1}, limit: limit}
	in.message(m.ProtoReflect())
	return in
}

func (in *inspection) message(m protoreflect.Message) {
	if len(m.GetUnknown()) > 0 {
		in.unknown = "a field of " + string(m.Descriptor().FullName())
		if in.limit > 0 {
			m.SetUnknown(nil)
		}
	}
	m.Range(func(f protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		switch name := string(f.FullName()); {
		case in.limit > 0 && added[name] > in.limit:
			m.Clear(f)
			in.dropped = name
		case f.IsMap():
			in.note(name)
			v.Map().Range(func(key protoreflect.MapKey, v protoreflect.Value) bool {
				in.pair(f, key.String(), v)
				return true
			})
		case f.IsList():
			in.note(name)
			for i := range v.List().Len() {
				in.value(f, v.List().Get(i))
			}
		default:
			in.note(name)
			in.value(f, v)
		}
		return true
	})
}

func (in *inspection) value(f protoreflect.FieldDescriptor, v protoreflect.Value) {
	switch name := f.Name(); {
	case f.Message() != nil:
		if f.Message().ParentFile().Package() != "google.protobuf" { // times never change
			in.message(v.Message())
		}
	case f.FullName() == "ipf.v1.Event.action": // free text
	case name == "action" || name == "source" || name == "role":
		in.word(string(name), v.String())
	case name == "settings":
		in.word("setting", v.String())
	case f.FullName() == "ipf.v1.Command.restore":
		if rest, ok := bytes.CutPrefix(v.Bytes(), []byte(snapshotMagic)); ok && len(rest) > 0 && int(rest[0]) > in.Format {
			in.Need = Need{int(rest[0]), "the backup"}
		}
	}
}

func (in *inspection) pair(f protoreflect.FieldDescriptor, key string, v protoreflect.Value) {
	switch f.Name() {
	case "rules":
		in.word("action", key)
	case "settings":
		in.word("setting", key)
		in.note("setting " + key + " " + v.String())
		if key == "exempt-paths" && strings.Contains(v.String(), "*") {
			in.note(exemptSubtree)
		}
	}
	in.value(f.MapValue(), v)
}

func (in *inspection) word(kind, word string) {
	in.note(kind + " " + word)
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

func (in *inspection) note(key string) {
	if format := added[key]; format > in.Format {
		in.Need = Need{format, strings.Clone(key)} // so that key stays on the stack
	}
}
