// Package devices follows the network devices of the calling thread's namespace. It reads
// again only those that the kernel has announced a change of.
package devices

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"regexp"
	"slices"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/netdump"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// List returns every device by its index.
func List() (map[int]enrolment.Device, error) {
	const tries = 11
	links, err := netdump.Retry(tries, netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("listing network devices: %w", err)
	}
	all := make(map[int]enrolment.Device, len(links))
	for _, link := range links {
		all[link.Attrs().Index] = describe(link)
	}
	return all, nil
}

// xenPort matches the devices of Xen's backend, which has no kind of its own.
var xenPort = regexp.MustCompile(`^vif\d+\.\d+$`)

func describe(link netlink.Link) enrolment.Device {
	const inherit = 1
	attrs := link.Attrs()
	d := enrolment.Device{Index: attrs.Index, Name: attrs.Name, Kind: link.Type(), Master: attrs.MasterIndex, Up: attrs.Flags&net.FlagRunning != 0}
	switch link := link.(type) {
	case *netlink.Tuntap:
		d.Kind = "tun"
	case *netlink.Veth:
		if attrs.NetNsID < 0 {
			d.Peer = attrs.ParentIndex
		}
	case *netlink.Vxlan:
		d.InheritsTag = link.TOS == inherit
	case *netlink.Geneve:
		d.InheritsTag = link.Tos == inherit
	case *netlink.Gretap:
		d.InheritsTag = link.Tos&inherit != 0
	case *netlink.Device:
		if xenPort.MatchString(d.Name) {
			d.Kind = "vif"
		}
	}
	return d
}

// Follower keeps the list up to date. One goroutine calls Run, and another Read.
type Follower struct {
	socket  *os.File
	changed wake.Signal
	known   map[int]enrolment.Device

	mu sync.Mutex
	// touched is true for a device that has changed itself, and false if only its qdiscs or filters have.
	touched map[int]bool
	// lost is set when announcements may have been missed.
	lost bool
}

// Follow subscribes at once, so that nothing falls between the first Read and Run.
func Follow() (*Follower, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("following network devices: %w", err)
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK | unix.RTMGRP_TC}); err != nil {
		socket.Close()
		return nil, fmt.Errorf("following network devices: %w", err)
	}
	return &Follower{socket: socket, changed: wake.NewSignal(), touched: map[int]bool{}, lost: true}, nil
}

// Run takes the kernel's announcements until ctx ends.
func (f *Follower) Run(ctx context.Context) error {
	defer f.socket.Close()
	defer context.AfterFunc(ctx, func() { f.socket.Close() })()
	buffer := make([]byte, 64<<10)
	for {
		n, err := f.socket.Read(buffer)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("following network devices: %w", err)
		}
		messages, malformed := syscall.ParseNetlinkMessage(buffer[:n])
		f.note(messages, err != nil || malformed != nil)
	}
}

func (f *Follower) note(messages []syscall.NetlinkMessage, lost bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lost = f.lost || lost
	for _, m := range messages {
		// Messages about links and about qdiscs both have the index here.
		if len(m.Data) >= 8 {
			index := int(int32(binary.NativeEndian.Uint32(m.Data[4:])))
			f.touched[index] = f.touched[index] || m.Header.Type == unix.RTM_NEWLINK || m.Header.Type == unix.RTM_DELLINK
		}
	}
	f.changed.Raise()
}

// Doubt has a device read again, for the changes that the kernel does not announce.
func (f *Follower) Doubt(index int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.touched[index] = true
	f.changed.Raise()
}

// Changed is raised when Read may have something new.
func (f *Follower) Changed() <-chan struct{} { return f.changed }

// Read returns the devices, valid until the next call, and those of which something may have
// changed since the last, be it only a qdisc or a filter.
func (f *Follower) Read() (all map[int]enrolment.Device, touched []int, err error) {
	f.mu.Lock()
	changes, lost := f.touched, f.lost
	f.touched, f.lost = map[int]bool{}, false
	f.mu.Unlock()
	for index, itself := range changes {
		if lost || !itself {
			continue
		}
		if link, err := netlink.LinkByIndex(index); err == nil {
			f.known[index] = describe(link)
		} else if errors.As(err, &netlink.LinkNotFoundError{}) {
			delete(f.known, index)
		} else {
			lost = true
		}
	}
	if !lost {
		return f.known, slices.Collect(maps.Keys(changes)), nil
	}
	if all, err = List(); err != nil {
		f.mu.Lock()
		f.lost = true
		f.mu.Unlock()
		return nil, nil, err
	}
	f.known = all
	return all, slices.Collect(maps.Keys(all)), nil
}
