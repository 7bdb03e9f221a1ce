package datapath

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
)

var errReleased = errors.New("the port has been detached or closed")

// Port is the program on one guest's port.
type Port struct {
	datapath *Datapath
	ifindex  int // negative if unattached
	identity string

	mu        sync.Mutex
	program   *ebpf.Program // nil once released
	programID ebpf.ProgramID
	maps      portMaps
	// These two are as in the maps, which nobody else writes.
	settings bpfSettings
	aliases  map[netip.Addr]netip.Addr
	// unmerged holds the addresses whose own pair may have outlived the writing of their alias.
	unmerged map[netip.Addr]bool
}

// start takes over the interface, and what can be kept of a program that is there.
func (p *Port) start(c Config) error {
	var identity [len(bpfSettings{}.Identity)]byte
	digest := sha256.Sum256([]byte(p.identity))
	copy(identity[:], digest[:])
	p.aliases, p.unmerged = map[netip.Addr]netip.Addr{}, map[netip.Addr]bool{}

	_, old, err := p.datapath.find(p.ifindex)
	if err != nil {
		return err
	}
	if old != nil {
		p.program = old
		if p.maps, err = p.datapath.mapsOf(old); err != nil {
			return fmt.Errorf("opening the maps of the attached program: %w", err)
		}
	}
	if p.maps != nil {
		if err := p.maps[bpfMapSettings].LookupWithFlags(onlyKey, &p.settings, ebpf.LookupLock); err != nil {
			return err
		}
		if p.settings.Identity == identity {
			return p.adopt(c)
		}
	}

	unknownDebts := old != nil && p.maps == nil
	p.maps.close()
	if p.maps, err = p.datapath.newMaps(c.tableSize(), nil); err != nil {
		return err
	}
	if err := p.write(c.over(bpfSettings{Identity: identity, Ifindex: uint32(p.ifindex), Seed: rand.Uint64(), Listings: 1})); err != nil {
		return err
	}
	program, err := p.datapath.load(bpfProgTagger, p.maps)
	if err != nil {
		return err
	}
	p.program.Close()
	p.program = program
	if p.programID, err = idOf(program); err != nil {
		return err
	}
	if err := p.resetState(unknownDebts); err != nil {
		return err
	}
	return p.datapath.install(p.ifindex, program)
}

// resetState makes all buckets full or empty, before the program is attached.
func (p *Port) resetState(empty bool) error {
	present, err := p.present()
	if err != nil {
		return err
	}
	state := bpfState{Now: present.Now, TableSize: present.TableSize}
	state.Earned.Bytes, state.CeilingEarned.Bytes = firstEarnings, firstEarnings
	if empty {
		state.Inherited, state.Deepest = firstEarnings, firstEarnings
		state.Shared.EmptyAt, state.CeilingEmptyAt = firstEarnings, firstEarnings
	}
	return p.maps[bpfMapState].Put(onlyKey, &state)
}

// adopt replaces even a program of this very build, which writes to its old loader's ring.
func (p *Port) adopt(c Config) error {
	if err := p.readAliases(); err != nil {
		return err
	}
	if err := p.reload(c.tableSize()); err != nil {
		return err
	}
	next := c.over(p.settings)
	next.Ifindex = uint32(p.ifindex)
	next.Listings++
	p.datapath.news.add(p.ifindex)
	return p.write(next)
}

// reload puts a new program in the place of the port's, on the same maps as far as they fit.
func (p *Port) reload(tableSize int) error {
	maps, err := p.datapath.newMaps(tableSize, p.maps)
	if err != nil {
		return err
	}
	program, err := p.datapath.load(bpfProgTagger, maps)
	if err != nil {
		maps.close()
		return err
	}
	id, err := idOf(program)
	if err == nil {
		err = p.datapath.install(p.ifindex, program)
	}
	if err != nil {
		maps.close()
		program.Close()
		return err
	}
	p.maps.close()
	p.program.Close()
	p.maps, p.program, p.programID = maps, program, id
	return p.tick()
}

// Configure refills no bucket, and costs nothing if nothing changes. Another MaxPairs takes a
// new table: pairs are then met anew, each with as few tokens as the emptiest had.
func (p *Port) Configure(c Config) error {
	if err := c.check(); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.program == nil {
		return errReleased
	}
	if c.tableSize() != p.maps.tableSize() {
		if err := p.reload(c.tableSize()); err != nil {
			return fmt.Errorf("resizing the table of pairs: %w", err)
		}
	}
	next := c.over(p.settings)
	if next == p.settings {
		return nil
	}
	// The time since the last packet earns at the old rates.
	if err := p.tick(); err != nil {
		return err
	}
	return p.write(next)
}

func (p *Port) write(settings bpfSettings) error {
	if err := p.maps[bpfMapSettings].Update(onlyKey, &settings, ebpf.UpdateLock); err != nil {
		return fmt.Errorf("writing the port's settings: %w", err)
	}
	p.settings = settings
	return nil
}

// Check reports whether the program is still on the interface. If not, Attach puts it back with its buckets.
func (p *Port) Check() (attached bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.program == nil {
		return false, nil
	}
	for _, h := range p.datapath.hooks {
		ids, err := h.programs(p.ifindex)
		if errors.Is(err, ErrGone) {
			return false, nil
		}
		if err != nil || slices.Contains(ids, p.programID) {
			return err == nil, err
		}
	}
	return false, nil
}

// Program is for running by hand. It stays the port's, and lasts until MaxPairs changes.
func (p *Port) Program() *ebpf.Program {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.program
}

const ethernetHeader = 14

// tick brings the state up to the kernel's present, by a frame that counts as nothing.
func (p *Port) tick() error {
	if _, err := p.run(p.program, make([]byte, 2*ethernetHeader)); err != nil {
		return fmt.Errorf("advancing the port's clock: %w", err)
	}
	return nil
}

// skbContext is the start of struct __sk_buff.
type skbContext struct {
	_      [152]byte
	Tstamp uint64
}

func (p *Port) run(program *ebpf.Program, frame []byte) (uint32, error) {
	options := ebpf.RunOptions{Data: frame}
	if clock := p.datapath.clock; clock != nil {
		options.Context = skbContext{Tstamp: uint64(clock())}
	}
	return program.Run(&options)
}

func (p *Port) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.program.Close()
	p.maps.close()
	p.program, p.maps = nil, nil
}
