package fsm

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// A command that is too large for one entry goes into the log in parts, which other
// commands may come between, and takes effect with one activating entry. These limits
// are part of the log format.
const (
	MaxCommandSize = 256 << 20

	partSize   = 256 << 10
	maxStaged  = 16 // commands at once, of MaxCommandSize in all
	stagingTTL = 10 * time.Minute
)

// ErrUnstaged is the kind of error for a part or an activation whose earlier parts are
// missing. The whole command may be sent again.
const ErrUnstaged errs.Kind = "unstaged"

// Split returns the commands that stage cmd, and the one that activates it. A
// command that fits in an entry needs no parts and is returned itself. The parts
// are format 1 whatever they hold; the activation must have the format of cmd.
func Split(cmd *ipfv1.Command) (parts []*ipfv1.Command, last *ipfv1.Command, err error) {
	switch size := proto.Size(cmd); {
	case size <= partSize:
		return nil, cmd, nil
	case size > MaxCommandSize:
		return nil, nil, errs.Limit.Errorf("the change takes %d MiB, and the limit is %d; make it in several steps", size>>20, MaxCommandSize>>20)
	}
	whole, err := proto.MarshalOptions{Deterministic: true}.Marshal(cmd)
	if err != nil {
		return nil, nil, err
	}
	digest := sha256.Sum256(whole)
	for data := range slices.Chunk(whole, partSize) {
		stage := &ipfv1.Command_Stage{Digest: digest[:], Part: uint32(len(parts)), Data: data}
		parts = append(parts, &ipfv1.Command{Change: &ipfv1.Command_Stage_{Stage: stage}})
	}
	return parts, &ipfv1.Command{Key: cmd.GetKey(), Author: cmd.GetAuthor(), Change: &ipfv1.Command_Activate{Activate: digest[:]}}, nil
}

// staging holds the commands that have partly arrived. Its methods return a new one,
// so a snapshot may keep the old.
type staging []staged

type staged struct {
	digest  []byte
	parts   [][]byte
	updated time.Time
}

func (s staging) index(digest []byte) int {
	return slices.IndexFunc(s, func(c staged) bool { return bytes.Equal(c.digest, digest) })
}

func (s staging) size() (n int) {
	for _, c := range s {
		for _, part := range c.parts {
			n += len(part)
		}
	}
	return n
}

// without returns s less the elements that match. It leaves s alone, and copies
// nothing if none matches.
func without[S ~[]E, E any](s S, match func(E) bool) S {
	if !slices.ContainsFunc(s, match) {
		return s
	}
	return slices.DeleteFunc(slices.Clone(s), match)
}

// expire drops the commands whose sender has given up.
func (s staging) expire(now time.Time) staging {
	return without(s, func(c staged) bool { return now.Sub(c.updated) > stagingTTL })
}

func (s staging) drop(digest []byte) staging {
	return without(s, func(c staged) bool { return bytes.Equal(c.digest, digest) })
}

// add stores a part. If there is no room, it drops the command's earlier parts too.
func (s staging) add(part *ipfv1.Command_Stage, now time.Time) (staging, error) {
	next := slices.Clone(s)
	i := s.index(part.GetDigest())
	if i < 0 {
		i, next = len(s), append(next, staged{digest: part.GetDigest()})
	}
	c := &next[i]
	c.updated = now
	switch have := len(c.parts); {
	case int(part.GetPart()) < have:
		return next, nil
	case int(part.GetPart()) > have:
		return s, ErrUnstaged.Errorf("the change's earlier parts are gone")
	case len(next) > maxStaged || s.size()+len(part.GetData()) > MaxCommandSize:
		return s.drop(c.digest), ErrUnstaged.Errorf("too many large changes are under way")
	}
	c.parts = append(slices.Clip(c.parts), part.GetData())
	return next, nil
}

// assemble returns the command that an activation stands for.
func (s staging) assemble(activation *ipfv1.Command) (*ipfv1.Command, error) {
	var whole []byte
	if i := s.index(activation.GetActivate()); i >= 0 {
		whole = slices.Concat(s[i].parts...)
	}
	if digest := sha256.Sum256(whole); !bytes.Equal(digest[:], activation.GetActivate()) {
		return nil, ErrUnstaged.Errorf("some of the change's parts are gone")
	}
	cmd := new(ipfv1.Command)
	if err := proto.Unmarshal(whole, cmd); err != nil {
		return nil, fmt.Errorf("%w: staged command: %w", errs.ErrDamaged, err)
	}
	cmd.Time = activation.GetTime()
	return cmd, nil
}
