// Package fakedatapath is a fake of the kernel's side of the eBPF engine, for faults and for
// tests without root. It keeps what it is told, as a kernel does after its loader has gone, and
// classifies nothing.
package fakedatapath

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/smallfirst/smallfirst/internal/engine/ebpf"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// Kernel is safe for concurrent use.
type Kernel struct {
	news wake.Signal

	mu     sync.Mutex
	ports  map[int]*Port
	fresh  []int
	faults Faults
}

// Faults are what is wrong with a kernel. The maps are by ifindex.
type Faults struct {
	Open           error
	Attach, Detach map[int]error
}

// Port is what the kernel holds for one device.
type Port struct {
	Attached bool
	Config   datapath.Config
	Groups   [][]netip.Addr
	Pairs    []datapath.Pair
	Counters datapath.Counters
	// Reads counts the calls of Pairs.
	Reads int
}

// New returns a kernel with no program.
func New() *Kernel { return &Kernel{news: wake.NewSignal(), ports: map[int]*Port{}} }

func (k *Kernel) lock() (unlock func()) {
	k.mu.Lock()
	return k.mu.Unlock
}

// SetFaults replaces all earlier ones.
func (k *Kernel) SetFaults(faults Faults) {
	defer k.lock()()
	k.faults = faults
}

// Port is zero for a device without maps.
func (k *Kernel) Port(ifindex int) (p Port) {
	defer k.lock()()
	if k.ports[ifindex] != nil {
		p = *k.ports[ifindex]
	}
	return p
}

// Change edits a port behind the engine's back.
func (k *Kernel) Change(ifindex int, edit func(*Port)) {
	defer k.lock()()
	edit(k.ports[ifindex])
}

// Send counts one small packet of 100 bytes to each address.
func (k *Kernel) Send(ifindex int, addresses ...netip.Addr) {
	defer k.lock()()
	p := k.ports[ifindex]
	for _, addr := range addresses {
		p.Counters.SmallPackets, p.Counters.SmallBytes = p.Counters.SmallPackets+1, p.Counters.SmallBytes+100
		i, known := slices.BinarySearchFunc(p.Pairs, addr, func(pair datapath.Pair, addr netip.Addr) int { return pair.Address.Compare(addr) })
		if !known {
			p.Pairs = slices.Insert(p.Pairs, i, datapath.Pair{Address: addr})
			k.announce(ifindex)
		}
		p.Pairs[i].Packets, p.Pairs[i].Bytes = p.Pairs[i].Packets+1, p.Pairs[i].Bytes+100
	}
}

func (k *Kernel) announce(ifindex int) {
	k.fresh = append(k.fresh, ifindex)
	k.news.Raise()
}

// Carriers lists the devices that have a program.
func (k *Kernel) Carriers() []int {
	defer k.lock()()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(k.ports)), func(index int) bool { return !k.ports[index].Attached })
}

// Open is for ebpf.New.
func (k *Kernel) Open() (ebpf.Datapath, error) {
	defer k.lock()()
	if k.faults.Open != nil {
		return nil, k.faults.Open
	}
	return loader{k}, nil
}

type loader struct{ *Kernel }

func (l loader) Attach(ifindex int, _ string, c datapath.Config) (ebpf.Program, error) {
	defer l.lock()()
	if err := l.faults.Attach[ifindex]; err != nil {
		return nil, err
	}
	if l.ports[ifindex] == nil {
		l.ports[ifindex] = &Port{}
	} else {
		l.announce(ifindex)
	}
	p := l.ports[ifindex]
	p.Attached, p.Config = true, c
	return program{l.Kernel, p}, nil
}

func (l loader) Detach(ifindex int) error {
	defer l.lock()()
	if l.faults.Detach[ifindex] == nil {
		delete(l.ports, ifindex)
	}
	return l.faults.Detach[ifindex]
}

func (l loader) TakeNewPairs() (fresh []int) {
	defer l.lock()()
	fresh, l.fresh = l.fresh, nil
	return fresh
}

func (l loader) Attached() ([]int, error)  { return l.Carriers(), nil }
func (l loader) NewPairs() <-chan struct{} { return l.news }
func (l loader) Close()                    {}

type program struct {
	kernel *Kernel
	port   *Port
}

func (p program) Configure(c datapath.Config) error {
	defer p.kernel.lock()()
	p.port.Config = c
	return nil
}

func (p program) Check() (bool, error) {
	defer p.kernel.lock()()
	return p.port.Attached, nil
}

func (p program) Group(groups [][]netip.Addr) error {
	defer p.kernel.lock()()
	p.port.Groups = groups
	return nil
}

func (p program) Pairs() ([]datapath.Pair, error) {
	defer p.kernel.lock()()
	p.port.Reads++
	return slices.Clone(p.port.Pairs), nil
}

func (p program) Counters() (datapath.Counters, error) {
	defer p.kernel.lock()()
	return p.port.Counters, nil
}
