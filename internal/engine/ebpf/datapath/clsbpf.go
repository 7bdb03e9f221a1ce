package datapath

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/netdump"
)

// clsBPF is a filter on the interface's ingress or clsact qdisc. Where there is none it makes an
// ingress qdisc: Open vSwitch and libvirt delete and make one for each policer, and fail on a clsact.
type clsBPF struct{}

const (
	// Priority 1 is for Open vSwitch's matchall policer, which lets what conforms go on. The
	// filter comes before all other policers, since those end the chain.
	filterPriority = 2
	filterHandle   = 0x5f
	// The filter's name records who made the qdisc, and so the record goes when the qdisc does.
	nameOnTheirQdisc = "smallfirst"
	nameOnOurQdisc   = "smallfirst+qdisc"
)

func device(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

func ingressQdisc(ifindex int) netlink.Qdisc {
	return &netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: ifindex, Parent: netlink.HANDLE_INGRESS, Handle: netlink.MakeHandle(0xffff, 0)}}
}

// ourFilter returns nil if there is none, and whether the qdisc has anyone else's.
func ourFilter(ifindex int) (ours *netlink.BpfFilter, others bool, err error) {
	filters, err := netdump.Retry(dumpTries, func() ([]netlink.Filter, error) {
		return netlink.FilterList(device(ifindex), netlink.HANDLE_MIN_INGRESS)
	})
	if err != nil {
		return nil, false, fmt.Errorf("listing filters: %w", orGone(err))
	}
	for _, filter := range filters {
		if f, ok := filter.(*netlink.BpfFilter); ok && (f.Name == nameOnOurQdisc || f.Name == nameOnTheirQdisc) {
			ours = f
		} else {
			others = true
		}
	}
	return ours, others, nil
}

func (clsBPF) programs(ifindex int) ([]ebpf.ProgramID, error) {
	filter, _, err := ourFilter(ifindex)
	if filter == nil {
		return nil, err
	}
	return []ebpf.ProgramID{ebpf.ProgramID(filter.Id)}, nil
}

func filterOn(ifindex int) *netlink.BpfFilter {
	return &netlink.BpfFilter{Fd: -1, FilterAttrs: netlink.FilterAttrs{
		LinkIndex: ifindex, Parent: netlink.HANDLE_MIN_INGRESS, Priority: filterPriority, Handle: filterHandle, Protocol: unix.ETH_P_ALL,
	}}
}

func (clsBPF) attach(ifindex int, program, _ *ebpf.Program) error {
	filter := filterOn(ifindex)
	filter.Fd, filter.DirectAction, filter.Name = program.FD(), true, nameOnTheirQdisc
	old, _, err := ourFilter(ifindex)
	if err != nil {
		return err
	}
	if old != nil {
		filter.Name = old.Name
		return orGone(netlink.FilterReplace(filter))
	}

	switch err := netlink.QdiscAdd(ingressQdisc(ifindex)); {
	case err == nil:
		filter.Name = nameOnOurQdisc
	case errors.Is(err, unix.ENOENT):
		return &UnsupportedError{"Linux 6.6, or the module sch_ingress", err}
	case !errors.Is(err, unix.EEXIST):
		return fmt.Errorf("adding an ingress qdisc: %w", orGone(err))
	}
	if err = netlink.FilterAdd(filter); err == nil {
		return nil
	}
	if errors.Is(err, unix.ENOENT) {
		err = &UnsupportedError{"Linux 6.6, or the module cls_bpf", err}
	} else {
		err = fmt.Errorf("adding an ingress filter at priority %d, which no other kind of filter may have: %w", filterPriority, orGone(err))
	}
	if filter.Name == nameOnOurQdisc {
		err = errors.Join(err, netlink.QdiscDel(ingressQdisc(ifindex)))
	}
	return err
}

func (clsBPF) detach(ifindex int, _ *ebpf.Program) error {
	filter, others, err := ourFilter(ifindex)
	switch {
	case filter == nil:
		return err
	case filter.Name == nameOnOurQdisc && !others:
		return orGone(netlink.QdiscDel(ingressQdisc(ifindex)))
	}
	return orGone(netlink.FilterDel(filterOn(ifindex)))
}
