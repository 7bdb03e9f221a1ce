package datapath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
)

// Group has each list of addresses, which are one VM's, share one bucket, and ends all other
// groups. Addresses that join add their debts up, and one that leaves takes the group's along.
// An address in several lists counts for the first. The same groups again cost no system call.
func (p *Port) Group(groups [][]netip.Addr) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.program == nil {
		return errReleased
	}
	wanted, err := aliasesFor(groups, p.aliases)
	if err != nil {
		return err
	}
	if maps.Equal(wanted, p.aliases) && len(p.unmerged) == 0 {
		return nil
	}
	if err := errors.Join(p.leave(wanted), p.join(wanted)); err != nil {
		return fmt.Errorf("grouping addresses: %w", err)
	}
	return nil
}

// aliasesFor maps each group's other addresses to its leader. A leader stays one if it can.
func aliasesFor(groups [][]netip.Addr, current map[netip.Addr]netip.Addr) (map[netip.Addr]netip.Addr, error) {
	leads := map[netip.Addr]bool{}
	for _, leader := range current {
		leads[leader] = true
	}
	aliases, taken := map[netip.Addr]netip.Addr{}, map[netip.Addr]bool{}
	for _, group := range groups {
		var members []netip.Addr
		for _, addr := range group {
			if !addr.IsValid() {
				return nil, errors.New("a group has an invalid address")
			}
			if addr = addr.Unmap().WithZone(""); !taken[addr] {
				taken[addr], members = true, append(members, addr)
			}
		}
		leader := max(0, slices.IndexFunc(members, func(addr netip.Addr) bool { return leads[addr] }))
		for i, addr := range members {
			if i != leader {
				aliases[addr] = members[leader]
			}
		}
	}
	if len(aliases) > MaxAliases {
		return nil, fmt.Errorf("a port can group %d addresses besides each VM's first, not %d", MaxAliases, len(aliases))
	}
	return aliases, nil
}

// leave gives an address its own pair before its alias goes, so that no packet finds neither.
func (p *Port) leave(wanted map[netip.Addr]netip.Addr) error {
	split := mover{port: p, name: bpfProgSplit}
	defer split.close()
	for addr, leader := range p.aliases {
		if wanted[addr] == leader {
			continue
		}
		if err := split.move(leader, addr); err != nil {
			return err
		}
		if err := p.maps[bpfMapAliases].Delete(addressOf(addr)); err != nil {
			return err
		}
		delete(p.aliases, addr)
		delete(p.unmerged, addr)
	}
	return nil
}

// join writes an address's alias before its own pair ends, for the same reason.
func (p *Port) join(wanted map[netip.Addr]netip.Addr) error {
	merge := mover{port: p, name: bpfProgMerge}
	defer merge.close()
	for addr, leader := range wanted {
		if _, has := p.aliases[addr]; !has {
			if err := p.maps[bpfMapAliases].Put(addressOf(addr), addressOf(leader)); err != nil {
				return err
			}
			p.aliases[addr], p.unmerged[addr] = leader, true
		}
		if p.unmerged[addr] {
			if err := merge.move(addr, p.aliases[addr]); err != nil {
				return err
			}
			delete(p.unmerged, addr)
		}
	}
	return nil
}

// readAliases allows for an earlier process that died in the middle of Group.
func (p *Port) readAliases() error {
	var addr, leader bpfAddress
	entries := p.maps[bpfMapAliases].Iterate()
	for entries.Next(&addr, &leader) {
		p.aliases[addr.addr()], p.unmerged[addr.addr()] = leader.addr(), true
	}
	return entries.Err()
}

// mover runs a program of bpf/regroup.h, which it loads on first use.
type mover struct {
	port    *Port
	name    string
	program *ebpf.Program
}

func (m *mover) move(from, to netip.Addr) (err error) {
	if m.program == nil {
		if m.program, err = m.port.datapath.load(m.name, m.port.maps); err != nil {
			return err
		}
	}
	first, second := from.As16(), to.As16()
	status, err := m.port.run(m.program, slices.Concat(make([]byte, ethernetHeader), first[:], second[:]))
	if err == nil && status != 0 {
		err = fmt.Errorf("the program %s refused %v and %v", m.name, from, to)
	}
	return err
}

func (m *mover) close() { m.program.Close() }

func addressOf(addr netip.Addr) bpfAddress {
	bytes := addr.As16()
	return bpfAddress{Half: [2]uint64{binary.NativeEndian.Uint64(bytes[:8]), binary.NativeEndian.Uint64(bytes[8:])}}
}

func (a bpfAddress) addr() netip.Addr {
	var bytes [16]byte
	binary.NativeEndian.PutUint64(bytes[:8], a.Half[0])
	binary.NativeEndian.PutUint64(bytes[8:], a.Half[1])
	return netip.AddrFrom16(bytes).Unmap()
}
