package firewall

import (
	"cmp"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	socketBuffer = 8 << 20 // holds any one transaction
	// answerTimeout ends the library's wait for answers that a failed transaction never gets.
	answerTimeout = 10 * time.Second
)

// A kernel is the netlink connection for one table.
type kernel struct {
	table  *nftables.Table
	conn   *nftables.Conn // nil after an error
	socket *netlink.Conn
	roomy  bool // the socket has socketBuffer, which it cannot in an unprivileged container
}

// transact sends what build has queued on k.conn as one transaction.
func (k *kernel) transact(build func() error) (err error) {
	if k.conn == nil {
		if k.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(k.prepare)); err != nil {
			return err
		}
	}
	if err = cmp.Or(k.socket.SetDeadline(time.Now().Add(answerTimeout)), build()); err == nil {
		err = k.conn.Flush()
	}
	if err != nil {
		k.disconnect() // answers may be left unread, and messages unsent
	}
	return err
}

func (k *kernel) prepare(socket *netlink.Conn) error {
	k.socket = socket
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(func(fd uintptr) {
		k.roomy = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer) == nil &&
			unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) == nil
	})
}

// transactionSize is how many elements surely fit the socket.
func (k *kernel) transactionSize() int {
	if k.roomy {
		return 1 << 15
	}
	return 3 * perMessage
}

func (k *kernel) disconnect() {
	if k.conn != nil {
		_ = k.conn.CloseLasting() // nothing is lost if that fails
		k.conn = nil
	}
}
