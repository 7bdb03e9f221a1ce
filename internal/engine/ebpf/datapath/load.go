package datapath

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
)

const (
	// layoutVersion ends the name of each of a port's maps, and covers all of bpf/maps.h.
	layoutVersion = "1"
	// namePrefix starts the names of our programs and maps, which have at most 15 characters.
	namePrefix = "sf_"
	// programName is how every release knows the program of every other.
	programName = namePrefix + bpfProgTagger

	chainsPerSlot = 2
	// MaxAliases is how many addresses a port can group, besides the first of each VM.
	MaxAliases = 2048

	// firstEarnings is beyond any burst, so that a bucket of zeros is full.
	firstEarnings = 1 << 40
	// onlyKey is that of an array with one value.
	onlyKey = uint32(0)
)

// portMaps are one port's maps, by their names in C.
type portMaps map[string]*ebpf.Map

func (m portMaps) close() {
	for _, each := range m {
		each.Close()
	}
}

func (m portMaps) tableSize() int {
	return int(m[bpfMapPairs].ValueSize()) / int(unsafe.Sizeof(bpfPair{}))
}

func mapNames() []string {
	return []string{bpfMapSettings, bpfMapState, bpfMapAliases, bpfMapPairs, bpfMapOverruns, bpfMapChains}
}

// specFor sizes the maps for a table.
func (d *Datapath) specFor(tableSize int) *ebpf.CollectionSpec {
	spec := d.spec.Copy()
	for _, name := range mapNames() {
		m := spec.Maps[name]
		m.Name = namePrefix + name + "_" + d.layout
		if name != bpfMapSettings { // the kernel needs types only to find the lock
			m.Key, m.Value = nil, nil
		}
	}
	spec.Maps[bpfMapPairs].ValueSize *= uint32(tableSize)
	spec.Maps[bpfMapOverruns].ValueSize *= uint32(tableSize)
	spec.Maps[bpfMapChains].ValueSize *= uint32(tableSize * chainsPerSlot)
	spec.Maps[bpfMapAliases].MaxEntries = MaxAliases
	constants := map[string]int64{"table_size": int64(tableSize), "clock_in_packet": 0}
	if d.clock != nil {
		constants["clock_in_packet"] = 1
	}
	for name, program := range spec.Programs {
		program.Name = namePrefix + name
		for i, instruction := range program.Instructions {
			if value, named := constants[instruction.Reference()]; named {
				program.Instructions[i].Constant = value
			}
		}
	}
	return spec
}

// newMaps shares those of old that fit a table of this size, and makes the others.
func (d *Datapath) newMaps(tableSize int, old portMaps) (portMaps, error) {
	spec, made := d.specFor(tableSize), portMaps{}
	for _, name := range mapNames() {
		var err error
		if m := old[name]; m != nil && m.ValueSize() == spec.Maps[name].ValueSize {
			made[name], err = m.Clone()
		} else {
			made[name], err = ebpf.NewMap(spec.Maps[name])
		}
		if err != nil {
			made.close()
			return nil, fmt.Errorf("making the map of %s: %w", name, err)
		}
	}
	return made, nil
}

// load binds one of the programs to a port's maps.
func (d *Datapath) load(name string, maps portMaps) (*ebpf.Program, error) {
	spec := d.specFor(maps.tableSize())
	spec.Programs = map[string]*ebpf.ProgramSpec{name: spec.Programs[name]}
	replacements := map[string]*ebpf.Map{bpfMapNews: d.news.ring}
	for name, m := range maps {
		replacements[name] = m
	}
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: replacements})
	if err != nil {
		return nil, err
	}
	defer collection.Close()
	return collection.DetachProgram(name), nil
}

// mapsOf opens the maps of an attached program. It returns none if they have another layout.
func (d *Datapath) mapsOf(program *ebpf.Program) (portMaps, error) {
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	ids, _ := info.MapIDs()
	found := portMaps{}
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			found.close()
			return nil, err
		}
		info, err := m.Info()
		if err != nil {
			m.Close()
			found.close()
			return nil, err
		}
		if name, ours := strings.CutSuffix(info.Name, "_"+d.layout); ours {
			found[strings.TrimPrefix(name, namePrefix)] = m
		} else {
			m.Close()
		}
	}
	for _, name := range mapNames() {
		if found[name] == nil {
			found.close()
			return nil, nil
		}
	}
	return found, nil
}

// probe makes the ring, and tries all that a port will need of the bpf system call.
func (d *Datapath) probe() error {
	const privileges = "root, or CAP_SYS_ADMIN and CAP_NET_ADMIN"
	unsupported := func(err error) error {
		if verifier := new(*ebpf.VerifierError); errors.Is(err, os.ErrPermission) && !errors.As(err, verifier) {
			return &UnsupportedError{privileges, err}
		}
		return &UnsupportedError{"Linux 5.15 or later, built with CONFIG_BPF_SYSCALL", err}
	}
	// This does nothing from Linux 5.11 on, and its failure shows below.
	_ = rlimit.RemoveMemlock()
	var err error
	if d.news, err = openNews(d.spec.Maps[bpfMapNews]); err != nil {
		return unsupported(err)
	}
	maps, err := d.newMaps(1, nil)
	if err != nil {
		return unsupported(err)
	}
	defer maps.close()
	program, err := d.load(bpfProgTagger, maps)
	if err != nil {
		return unsupported(err)
	}
	defer program.Close()
	id, err := idOf(program)
	if err != nil {
		return unsupported(err)
	}
	// Finding a program again takes more privilege than loading it.
	again, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return unsupported(err)
	}
	return again.Close()
}

func idOf(program *ebpf.Program) (ebpf.ProgramID, error) {
	info, err := program.Info()
	if err != nil {
		return 0, err
	}
	id, _ := info.ID()
	return id, nil
}
