// Package offload keeps a guest from smuggling headers past its meters. On the
// kernel datapath a meter counts an offload packet's headers once, the wire
// carries them once a segment, and the guest chooses how many segments there
// are. No flow can see that number, so an eBPF program on the uplink makes such
// packets large. It acts on the calling thread's network namespace.
package offload

//go:generate ../../../scripts/bpf2go.sh bpf bpf/guard.c

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// Kinds returns the kinds of knob that this package records.
func Kinds() []setting.Kind { return []setting.Kind{setting.KindOf(guardKnob{})} }

// Tags are the DSCPs that a controller writes.
type Tags struct{ Small, Large uint8 }

// namePrefix marks the programs that are ours. A name has at most 15 characters.
const namePrefix = "sf_guard_"

func (t Tags) programName() string { return fmt.Sprintf("%s%d_%d", namePrefix, t.Small, t.Large) }

// Plan returns the setting that guards an uplink.
func Plan(uplink string, tags Tags) setting.Setting {
	s := setting.Setting{Target: uplink, Name: "offload guard"}
	device, err := netlink.LinkByName(uplink)
	if err != nil {
		s.Err = fmt.Errorf("finding the interface: %w", err)
		return s
	}
	if device.Attrs().EncapType != "ether" {
		s.Reason = "not an Ethernet device"
		return s
	}
	knob := guardKnob{device.Attrs().Index}
	if _, err := knob.Read(); err != nil {
		s.Reason = fmt.Sprintf("needs Linux 6.6 and CAP_SYS_ADMIN (%v)", err)
		return s
	}
	s.Knob, s.Want, s.Reason = knob, tags.programName(), "offload packets with tiny segments are large"
	s.Write = func() error { return knob.write(tags) }
	return s
}

// guardKnob is our programs on a link's egress hook. That hook is no qdisc, so
// Open vSwitch leaves it alone, and it holds other people's programs beside ours.
type guardKnob struct {
	Link int `json:"link"`
}

func (guardKnob) Kind() string { return "offload-guard" }

func (k guardKnob) Read() (setting.Value, error) {
	var names []string
	err := k.eachOfOurs(func(info *ebpf.ProgramInfo, _ *ebpf.Program) error {
		names = append(names, info.Name)
		return nil
	})
	if len(names) == 0 {
		return setting.Value{Text: "none"}, err
	}
	return setting.Value{Text: strings.Join(names, ", "), Ours: true}, err
}

func (k guardKnob) Restore(setting.Value) error { return k.detachAllBut(0) }

func (k guardKnob) detachAllBut(kept ebpf.ProgramID) error {
	return k.eachOfOurs(func(info *ebpf.ProgramInfo, program *ebpf.Program) error {
		if id, _ := info.ID(); id == kept {
			return nil
		}
		return link.RawDetachProgram(link.RawDetachProgramOptions{Target: k.Link, Program: program, Attach: ebpf.AttachTCXEgress})
	})
}

// write attaches without a bpf_link, so that the program outlasts this process. It
// goes first, since another program may end the chain. Its predecessor goes only
// then, so that no packet passes unguarded.
func (k guardKnob) write(tags Tags) error {
	program, err := load(tags)
	if err != nil {
		return err
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return err
	}
	if err := link.RawAttachProgram(link.RawAttachProgramOptions{Target: k.Link, Program: program, Attach: ebpf.AttachTCXEgress, Anchor: link.Head()}); err != nil {
		if errors.Is(err, unix.ENODEV) {
			return setting.ErrGone
		}
		return err
	}
	id, _ := info.ID()
	return k.detachAllBut(id)
}

func load(tags Tags) (*ebpf.Program, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	spec.Programs[bpfProgGuard].Name = tags.programName()
	if err := errors.Join(spec.Variables[bpfVarSmallDscp].Set(tags.Small), spec.Variables[bpfVarLargeDscp].Set(tags.Large)); err != nil {
		return nil, err
	}
	var programs bpfPrograms
	err = spec.LoadAndAssign(&programs, nil)
	return programs.Guard, err
}

func (k guardKnob) eachOfOurs(visit func(*ebpf.ProgramInfo, *ebpf.Program) error) error {
	attached, err := link.QueryPrograms(link.QueryOptions{Target: k.Link, Attach: ebpf.AttachTCXEgress})
	if errors.Is(err, unix.ENODEV) {
		return setting.ErrGone
	}
	if err != nil {
		return err
	}
	for _, entry := range attached.Programs {
		program, err := ebpf.NewProgramFromID(entry.ID)
		if errors.Is(err, os.ErrNotExist) {
			continue // its owner has just removed it
		}
		if err != nil {
			return err
		}
		info, err := program.Info()
		if err == nil && strings.HasPrefix(info.Name, namePrefix) {
			err = visit(info, program)
		}
		if err := errors.Join(err, program.Close()); err != nil {
			return err
		}
	}
	return nil
}
