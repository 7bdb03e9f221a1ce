package traffic

import (
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// UseCubic picks the congestion control that most guests run. BBR, the default
// on some machines, keeps queues short and would hide what we measure.
func UseCubic(network, _ string, conn syscall.RawConn) error {
	if !strings.HasPrefix(network, "tcp") {
		return nil
	}
	return control(conn, func(fd int) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic")
	})
}

func control(conn syscall.RawConn, f func(fd int) error) (err error) {
	if closed := conn.Control(func(fd uintptr) { err = f(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

func setOption(conn syscall.Conn, level, option, value int) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, func(fd int) error { return unix.SetsockoptInt(fd, level, option, value) })
}
