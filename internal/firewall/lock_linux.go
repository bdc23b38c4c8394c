package firewall

import (
	"errors"
	"hash/crc32"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// From linux/netfilter/nfnetlink_log.h.
const (
	logConfig  = unix.NFNL_SUBSYS_ULOG<<8 | 1 // NFULNL_MSG_CONFIG
	logCommand = 1                            // NFULA_CFG_CMD
	logBind    = 1                            // NFULNL_CFG_CMD_BIND
)

// lock claims a table until the socket is closed, by binding a packet log group that its name
// chooses. Unlike a file, that belongs to the network namespace, as the table does. Unlike an
// abstract socket, no user without CAP_NET_ADMIN can take it first. A kernel with no packet
// log has no lock.
func lock(table string) (*netlink.Conn, error) {
	socket, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	group := crc32.ChecksumIEEE([]byte(table)) | 1<<15 // people choose low numbers
	bind, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: logCommand, Data: []byte{logBind}}})
	if err == nil {
		_, err = socket.Execute(netlink.Message{
			Header: netlink.Header{Type: logConfig, Flags: netlink.Request | netlink.Acknowledge},
			Data:   append([]byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, byte(group >> 8), byte(group)}, bind...),
		})
	}
	if errors.Is(err, unix.EPERM) {
		socket.Close()
		return nil, ErrInUse
	}
	return socket, nil
}
