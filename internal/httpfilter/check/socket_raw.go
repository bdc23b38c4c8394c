//go:build linux && (amd64 || arm64)

package check

import (
	"syscall"
	"unsafe"
)

// tryRead and tryWrite make one call on a socket that never blocks. So they need
// not tell Go's scheduler, nor go through the kernel's layer for files, which
// together is a twentieth of a check.

func tryRead(fd uintptr, b []byte) (int, error) { return transfer(syscall.SYS_RECVFROM, fd, b, 0) }
func tryWrite(fd uintptr, b []byte) (int, error) {
	return transfer(syscall.SYS_SENDTO, fd, b, syscall.MSG_NOSIGNAL)
}

func transfer(call, fd uintptr, b []byte, flags uintptr) (int, error) {
	n, _, errno := syscall.RawSyscall6(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)), flags, 0, 0)
	if errno != 0 {
		return -1, errno
	}
	return int(n), nil
}
