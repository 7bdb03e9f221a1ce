package txqueue

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/netdump"
)

// The netlink library's own qdisc types know neither cake nor a FIFO's limit,
// and drop options that a restore needs. So qdiscs go through its message
// layer, with their options as the kernel spells them.

func readQueues(index int) (queues, error) {
	all, err := listQdiscs(index)
	if err != nil {
		return queues{}, err
	}
	classes, err := listClasses(index)
	if err != nil {
		return queues{}, err
	}
	return assemble(all, classes, func(htb uint32) (filterState, error) { return readFilter(index, htb) })
}

func readFilter(index int, htb uint32) (filterState, error) {
	filters, err := netdump.Retry(dumpTries, func() ([]netlink.Filter, error) { return netlink.FilterList(byIndex(index), htb) })
	if err != nil {
		return filterState{}, fmt.Errorf("listing filters: %w", err)
	}
	return recogniseFilter(filters, htb), nil
}

// filtersOn tells whether a qdisc of the link has filters. One that cannot be read may have.
func filtersOn(index int) func(handle uint32) bool {
	return func(handle uint32) bool {
		filters, err := netlink.FilterList(byIndex(index), handle)
		return err != nil || len(filters) > 0
	}
}

// listQdiscs returns a link's qdiscs by the class that each is attached to.
func listQdiscs(index int) (map[uint32]qdisc, error) {
	messages, err := netdump.Retry(dumpTries, func() ([][]byte, error) {
		request := nl.NewNetlinkRequest(unix.RTM_GETQDISC, unix.NLM_F_DUMP)
		request.AddData(&nl.TcMsg{Ifindex: int32(index)})
		return request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWQDISC)
	})
	if err != nil {
		return nil, fmt.Errorf("listing qdiscs: %w", err)
	}
	found := map[uint32]qdisc{}
	for _, message := range messages {
		header := nl.DeserializeTcMsg(message)
		if int(header.Ifindex) != index || header.Parent == netlink.HANDLE_INGRESS {
			continue
		}
		attrs := attributes(message[header.Len():])
		found[header.Parent] = qdisc{
			Kind: unix.ByteSliceToString(attrs[nl.TCA_KIND]), Options: attrs[nl.TCA_OPTIONS],
			Handle: header.Handle, Parent: header.Parent,
		}
	}
	return found, nil
}

const dumpTries = 5

// put attaches q, without its children. If the qdisc there has q's handle it
// is changed in place, and keeps its packets; any other is replaced.
func (q qdisc) put(index int) error {
	request := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK)
	request.AddData(&nl.TcMsg{Ifindex: int32(index), Handle: q.Handle, Parent: q.Parent})
	request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(q.Kind)))
	if len(q.Options) > 0 {
		request.AddData(nl.NewRtAttr(nl.TCA_OPTIONS, q.Options))
	}
	if _, err := request.Execute(unix.NETLINK_ROUTE, 0); err != nil {
		return fmt.Errorf("attaching %s at %s: %w", q.Kind, netlink.HandleStr(q.Parent), err)
	}
	return nil
}

// remove gives q's place back to the kernel's default.
func (q qdisc) remove(index int) error {
	return netlink.QdiscDel(&netlink.GenericQdisc{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: q.Handle, Parent: q.Parent},
	})
}

// kernelHas asks for a qdisc with a truncated option. The kernel refuses
// either way, and its error tells whether it knows the kind. Even a refusal
// lengthens a txqueuelen of 0, so the request goes to loopback.
func kernelHas(kind string) (bool, error) {
	const loopback, unusedHandle, optionWithValue = 1, 0x5fff_0000, 2
	probe := qdisc{Kind: kind, Handle: unusedHandle, Parent: netlink.HANDLE_ROOT, Options: attribute(optionWithValue, nil)}
	switch err := probe.put(loopback); {
	case errors.Is(err, unix.ENOENT):
		return false, nil
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.ERANGE):
		return true, nil
	case errors.Is(err, unix.EPERM):
		return false, errors.New("needs root or CAP_NET_ADMIN")
	default:
		return false, fmt.Errorf("looking for %s in the kernel: %w", kind, err)
	}
}

func listClasses(index int) (htbClasses, error) {
	classes, err := netdump.Retry(dumpTries, func() ([]netlink.Class, error) { return netlink.ClassList(byIndex(index), 0) })
	if err != nil {
		return nil, fmt.Errorf("listing classes: %w", err)
	}
	found := htbClasses{}
	for _, class := range classes {
		if class, ok := class.(*netlink.HtbClass); ok {
			found[class.Handle] = class
		}
	}
	return found, nil
}

func (c twoClasses) put(index int, htb uint32) error {
	for _, class := range c.list(index, htb) {
		if err := netlink.ClassReplace(class); err != nil {
			return fmt.Errorf("class %s: %w", netlink.HandleStr(class.Handle), err)
		}
	}
	return replaceFilter(index, htb, c.dscp)
}

// InstallFilter sends packets that carry dscp to the small class of Open
// vSwitch's linux-htb root on the named interface. The userspace datapath
// needs it, since set_queue does not pick the class there. It replaces an
// earlier filter of ours, and lasts as long as the root does.
func InstallFilter(name string, dscp uint8) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return fmt.Errorf("interface %s: %w", name, err)
	}
	if err := replaceFilter(link.Attrs().Index, switchRoot, dscp); err != nil {
		return fmt.Errorf("interface %s: DSCP filter under root 1: (is the linux-htb QoS in place?): %w", name, err)
	}
	return nil
}

func filterAttrs(index int, htb uint32) netlink.FilterAttrs {
	return netlink.FilterAttrs{LinkIndex: index, Parent: htb, Priority: filterPriority, Protocol: unix.ETH_P_ALL}
}

// replaceFilter deletes and adds, because u32 cannot change its keys. Packets
// in between go to the default class; none is dropped.
func replaceFilter(index int, htb uint32, dscp uint8) error {
	if err := deleteFilter(index, htb); err != nil {
		return err
	}
	for _, keys := range dscpMatches(dscp) {
		err := netlink.FilterAdd(&netlink.U32{
			FilterAttrs: filterAttrs(index, htb),
			ClassId:     htb | smallMinor,
			Sel:         &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL, Keys: keys},
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func deleteFilter(index int, htb uint32) error {
	err := netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: filterAttrs(index, htb), FilterType: "u32"})
	// The kernel answers EINVAL when the qdisc has no filters at all.
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}
