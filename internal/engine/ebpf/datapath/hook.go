package datapath

import (
	"errors"
	"fmt"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// hook is a way to run a program on what arrives from an interface. None uses a bpf_link, which
// would end with this process.
type hook interface {
	// programs lists at least ours.
	programs(ifindex int) ([]ebpf.ProgramID, error)
	// attach puts a program first or, in one step, in the place of old.
	attach(ifindex int, program, old *ebpf.Program) error
	detach(ifindex int, program *ebpf.Program) error
}

// find returns our program on an interface, of whatever build, or nil. The caller closes it.
func (d *Datapath) find(ifindex int) (hook, *ebpf.Program, error) {
	if ifindex < 0 {
		return nil, nil, nil
	}
	for _, h := range d.hooks {
		ids, err := h.programs(ifindex)
		if err != nil {
			return nil, nil, err
		}
		for _, id := range ids {
			program, err := ebpf.NewProgramFromID(id)
			if errors.Is(err, os.ErrNotExist) {
				continue // its owner has just removed it
			}
			if err != nil {
				return nil, nil, err
			}
			info, err := program.Info()
			if err == nil && info.Name == programName {
				return h, program, nil
			}
			if err := errors.Join(err, program.Close()); err != nil {
				return nil, nil, err
			}
		}
	}
	return nil, nil, nil
}

// install makes a program our only one on an interface. It keeps to the hook that is in use.
func (d *Datapath) install(ifindex int, program *ebpf.Program) error {
	if ifindex < 0 {
		return nil
	}
	at, old, err := d.find(ifindex)
	if err != nil {
		return err
	}
	if old == nil {
		return d.preferred.attach(ifindex, program, nil)
	}
	defer old.Close()
	oldID, err := idOf(old)
	if err != nil {
		return err
	}
	if id, err := idOf(program); err != nil || id == oldID {
		return err
	}
	return at.attach(ifindex, program, old)
}

// tcx, from Linux 6.6, is no qdisc, so those who make and delete qdiscs leave it alone.
type tcx struct{}

func haveTCX() bool {
	const loopback = 1
	_, err := tcx{}.programs(loopback)
	return err == nil
}

func (tcx) programs(ifindex int) ([]ebpf.ProgramID, error) {
	attached, err := link.QueryPrograms(link.QueryOptions{Target: ifindex, Attach: ebpf.AttachTCXIngress})
	if err != nil {
		return nil, orGone(err)
	}
	ids := make([]ebpf.ProgramID, len(attached.Programs))
	for i, program := range attached.Programs {
		ids[i] = program.ID
	}
	return ids, nil
}

func (tcx) attach(ifindex int, program, old *ebpf.Program) error {
	anchor := link.Head() // another program may end the chain
	if old != nil {
		anchor = link.ReplaceProgram(old)
	}
	return orGone(link.RawAttachProgram(link.RawAttachProgramOptions{Target: ifindex, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: anchor}))
}

func (tcx) detach(ifindex int, program *ebpf.Program) error {
	return orGone(link.RawDetachProgram(link.RawDetachProgramOptions{Target: ifindex, Program: program, Attach: ebpf.AttachTCXIngress}))
}

func orGone(err error) error {
	if errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("%w (%w)", ErrGone, err)
	}
	return err
}
