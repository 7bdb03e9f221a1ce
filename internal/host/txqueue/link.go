package txqueue

import (
	"errors"
	"math"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"

	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/netdump"
	"github.com/smallfirst/smallfirst/policy"
)

func byIndex(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

func linkByIndex(index int) (netlink.Link, error) {
	link, err := netlink.LinkByIndex(index)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return nil, setting.ErrGone
	}
	return link, err
}

// reportedSpeed is 0 for a link that is down or does not say.
func reportedSpeed(link netlink.Link) policy.Rate {
	megabits, err := new(ethtool.EthtoolCmd).CmdGet(link.Attrs().Name)
	if err != nil || megabits == math.MaxUint32 {
		return 0
	}
	return policy.Rate(megabits) * policy.Mbit
}

// frameSize is the longest frame that the link sends, with two VLAN tags.
func frameSize(link netlink.Link) policy.Size { return policy.Size(link.Attrs().MTU + 14 + 2*4) }

// onKernelDatapath reports whether the link is a port of Open vSwitch's module.
func onKernelDatapath(link netlink.Link) bool {
	if link.Attrs().MasterIndex == 0 {
		return false
	}
	master, err := linkByIndex(link.Attrs().MasterIndex)
	return err == nil && master.Type() == "openvswitch"
}

func bondMembers(bond netlink.Link) (names []string, err error) {
	links, err := netdump.Retry(dumpTries, netlink.LinkList)
	for _, link := range links {
		if link.Attrs().MasterIndex == bond.Attrs().Index {
			names = append(names, link.Attrs().Name)
		}
	}
	return names, err
}

// inspect reads what the plan needs from the kernel.
func (p *Planner) inspect(name string) (device, error) {
	link, err := netlink.LinkByName(name)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return device{}, errors.New("no such interface")
	}
	if err != nil {
		return device{}, err
	}
	if err := p.probe(); err != nil {
		return device{}, err
	}
	index := link.Attrs().Index
	d := device{
		name: link.Attrs().Name, index: index, speed: reportedSpeed(link), frame: frameSize(link),
		transmitQueues: transmitQueues(link), onKernelDatapath: onKernelDatapath(link), hasFilters: filtersOn(index),
	}
	if d.have, err = readQueues(index); err != nil {
		return device{}, err
	}
	if _, d.bond = link.(*netlink.Bond); d.bond {
		d.members, err = bondMembers(link)
		return d, err
	}
	_, d.byteLimitErr = byteLimitKnob{Link: index}.Read()
	return d, nil
}

func (p *Planner) probe() error {
	if p.kernel != nil {
		return nil
	}
	var found kernel
	for kind, has := range map[string]*bool{"htb": &found.htb, "cake": &found.cake, "fq_codel": &found.fqCodel, "tbf": &found.tbf} {
		var err error
		if *has, err = kernelHas(kind); err != nil {
			return err
		}
	}
	p.kernel = &found
	return nil
}

// Describe returns a link's speed, 0 if unknown, and the kind of its root qdisc if that is
// someone else's, which Plan would leave alone.
func Describe(index int) (speed policy.Rate, foreignQdisc string, err error) {
	link, err := linkByIndex(index)
	if err != nil {
		return 0, "", err
	}
	have, err := readQueues(index)
	if err == nil && !have.root.replaceable(filtersOn(index)) {
		foreignQdisc = have.root.Kind
	}
	return reportedSpeed(link), foreignQdisc, err
}
