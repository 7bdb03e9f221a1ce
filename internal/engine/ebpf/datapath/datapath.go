// Package datapath puts the eBPF tagger on guests' ports, and reads and sets its maps. Each
// port has its own copy of the program in bpf/ and its own maps. The port's hook keeps them
// alive, so they outlast this process and go with the port. Calls that take an ifindex, and
// Attached, Check and Configure, act on the calling thread's network namespace. All are safe
// for concurrent use.
package datapath

//go:generate ../../../../scripts/bpf2go.sh -type pin bpf bpf/tagger.c

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/smallfirst/smallfirst/internal/netdump"
)

const dumpTries = 10

// Options are for tests. The zero value suits a host.
type Options struct {
	// ForceClsBPF attaches as on a kernel without tcx.
	ForceClsBPF bool

	// clock stands in for the kernel's, for programs that are only run by hand.
	clock func() time.Duration
	// layout stands in for layoutVersion.
	layout string
}

// UnsupportedError says what keeps this kernel, or this process, from running the program.
type UnsupportedError struct {
	Lacks string
	Err   error
}

func (e *UnsupportedError) Error() string {
	return fmt.Sprintf("the eBPF engine needs %s: %v", e.Lacks, e.Err)
}

func (e *UnsupportedError) Unwrap() error { return e.Err }

// ErrGone is wrapped by errors about an interface that does not exist.
var ErrGone = errors.New("the interface is gone")

// Datapath is the programs on the ports of one network namespace.
type Datapath struct {
	spec   *ebpf.CollectionSpec
	layout string
	clock  func() time.Duration
	news   *news
	// hooks are those that this kernel has, and preferred is where a new port's program goes.
	hooks     []hook
	preferred hook

	mu    sync.Mutex
	ports map[int]*Port
}

// Open checks the kernel, and returns an *UnsupportedError if the program cannot run there.
func Open(options Options) (*Datapath, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	d := &Datapath{spec: spec, layout: cmp.Or(options.layout, layoutVersion), clock: options.clock, ports: map[int]*Port{}, hooks: []hook{clsBPF{}}, preferred: clsBPF{}}
	if err := d.probe(); err != nil {
		d.Close()
		return nil, err
	}
	if haveTCX() {
		d.hooks = []hook{tcx{}, clsBPF{}}
		if !options.ForceClsBPF {
			d.preferred = tcx{}
		}
	}
	return d, nil
}

// Attach has the program classify what arrives from an interface. It may be called again, as
// when Check fails, and then returns the same Port.
//
// A program that an earlier process left is replaced in one step. Its buckets, groups and
// counters stay if it has the same identity, which names the guest. If its maps have another
// layout version they are dropped, and all buckets start empty.
func (d *Datapath) Attach(ifindex int, identity string, c Config) (*Port, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p, err := d.attach(ifindex, identity, c)
	if err != nil {
		return nil, fmt.Errorf("attaching to interface %d: %w", ifindex, err)
	}
	return p, nil
}

func (d *Datapath) attach(ifindex int, identity string, c Config) (*Port, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	known := d.ports[ifindex]
	if known != nil && known.identity == identity {
		if err := known.Configure(c); err != nil {
			return nil, err
		}
		known.mu.Lock()
		defer known.mu.Unlock()
		return known, d.install(ifindex, known.program)
	}

	p := &Port{datapath: d, ifindex: ifindex, identity: identity}
	if err := p.start(c); err != nil {
		p.release()
		return nil, err
	}
	if known != nil {
		known.release()
	}
	d.ports[ifindex] = p
	return p, nil
}

// Unattached returns a port whose Program is on no interface, to be run by hand. Close releases it.
func (d *Datapath) Unattached(c Config) (*Port, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	key := -1
	for d.ports[key] != nil {
		key--
	}
	return d.attach(key, "", c)
}

// Attached lists the interfaces that carry the program, also where an earlier process left it.
func (d *Datapath) Attached() ([]int, error) {
	links, err := netdump.Retry(dumpTries, netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("listing interfaces: %w", err)
	}
	var attached []int
	for _, link := range links {
		_, program, err := d.find(link.Attrs().Index)
		if err != nil && !errors.Is(err, ErrGone) {
			return nil, fmt.Errorf("interface %s: %w", link.Attrs().Name, err)
		}
		if program != nil {
			program.Close()
			attached = append(attached, link.Attrs().Index)
		}
	}
	return attached, nil
}

// Detach removes the program, and a qdisc that was made for it unless others now use that.
// It also releases the Port of an interface that is gone, which is no error.
func (d *Datapath) Detach(ifindex int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if p := d.ports[ifindex]; p != nil {
		p.release()
		delete(d.ports, ifindex)
	}
	for {
		at, program, err := d.find(ifindex)
		if program != nil {
			err = at.detach(ifindex, program)
			program.Close()
		}
		if err != nil && !errors.Is(err, ErrGone) {
			return fmt.Errorf("detaching from interface %d: %w", ifindex, err)
		}
		if program == nil || err != nil {
			return nil
		}
	}
}

// Close leaves every program attached, and tagging.
func (d *Datapath) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, p := range d.ports {
		p.release()
	}
	clear(d.ports)
	if d.news != nil {
		d.news.close()
	}
}
