package txqueue

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/wake"
)

// Watch raises changed whenever a link, qdisc, class or
// filter changes. It returns when ctx ends.
func Watch(ctx context.Context, changed wake.Signal) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return fmt.Errorf("watching links: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	defer socket.Close()
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK | unix.RTMGRP_TC}); err != nil {
		return fmt.Errorf("watching links: %w", err)
	}
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	for {
		// What changed does not matter, nor does an overflow.
		_, err := socket.Read(make([]byte, 1))
		if ctx.Err() != nil {
			return nil
		}
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("watching links: %w", err)
		}
		changed.Raise()
	}
}
