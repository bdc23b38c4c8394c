package fsm

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"google.golang.org/protobuf/proto"

	"github.com/ipf-cluster/ipf/internal/util/errs"
	ipfv1 "github.com/ipf-cluster/ipf/proto/ipf/v1"
)

// MaxEntrySize is the most bytes that one log entry may have.
const MaxEntrySize = 512 << 10

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// An entry is a CRC-32C of all that follows, a format byte and a Command. The leader
// computes the checksum, and every node verifies it.
const (
	checksumSize    = 4
	entryHeaderSize = checksumSize + 1
)

// Encode returns the log entry for a command, labelled with a format. [Needs]
// gives the lowest.
func Encode(cmd *ipfv1.Command, format int) ([]byte, error) {
	entry := make([]byte, entryHeaderSize, entryHeaderSize+proto.Size(cmd))
	entry[checksumSize] = byte(format)
	entry, err := proto.MarshalOptions{}.MarshalAppend(entry, cmd)
	if err != nil {
		return nil, err
	}
	binary.BigEndian.PutUint32(entry, crc32.Checksum(entry[checksumSize:], castagnoli))
	return entry, nil
}

func decode(entry []byte) (_ *ipfv1.Command, format int, _ error) {
	if len(entry) < entryHeaderSize || binary.BigEndian.Uint32(entry) != crc32.Checksum(entry[checksumSize:], castagnoli) {
		return nil, 0, fmt.Errorf("%w: wrong checksum", errs.ErrDamaged)
	}
	if err := checkFormat(entry[checksumSize]); err != nil {
		return nil, 0, err
	}
	cmd := new(ipfv1.Command)
	if err := proto.Unmarshal(entry[entryHeaderSize:], cmd); err != nil {
		return nil, 0, fmt.Errorf("%w: %w", errs.ErrDamaged, err)
	}
	return cmd, int(entry[checksumSize]), nil
}

func checkFormat(format byte) error {
	if format > Format {
		return fmt.Errorf("format %d, %w", format, errs.ErrNewerFormat)
	}
	return nil
}
