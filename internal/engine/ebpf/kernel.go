package ebpf

import (
	"errors"
	"net/netip"
	"syscall"

	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath"
)

// Datapath is a datapath.Datapath.
type Datapath interface {
	Attach(ifindex int, identity string, c datapath.Config) (Program, error)
	Attached() ([]int, error)
	Detach(ifindex int) error
	NewPairs() <-chan struct{}
	TakeNewPairs() []int
	Close()
}

// Program is a datapath.Port.
type Program interface {
	Configure(c datapath.Config) error
	Check() (attached bool, err error)
	Group(groups [][]netip.Addr) error
	Pairs() ([]datapath.Pair, error)
	Counters() (datapath.Counters, error)
}

type kernel struct{ *datapath.Datapath }

// OpenKernel opens the datapath of the process's network namespace.
func OpenKernel() (Datapath, error) {
	d, err := datapath.Open(datapath.Options{})
	if err != nil {
		return nil, err
	}
	return kernel{d}, nil
}

func (k kernel) Attach(ifindex int, identity string, c datapath.Config) (Program, error) {
	port, err := k.Datapath.Attach(ifindex, identity, c)
	if err != nil {
		return nil, err
	}
	return port, nil
}

// isOldKernel is false if it is this process that may not load the program.
func isOldKernel(err error) bool {
	return errors.As(err, new(*datapath.UnsupportedError)) && !errors.Is(err, syscall.EPERM)
}

// Attached lists the devices that carry the program.
func Attached(open func() (Datapath, error)) ([]int, error) {
	d, err := open()
	if err != nil {
		return nil, err
	}
	defer d.Close()
	return d.Attached()
}

// DetachAll takes the program off every device, and reports on each.
func DetachAll(open func() (Datapath, error), report func(ifindex int, err error)) error {
	d, err := open()
	if isOldKernel(err) {
		return nil // it cannot have been attached
	}
	if err != nil {
		return err
	}
	defer d.Close()
	carriers, err := d.Attached()
	for _, index := range carriers {
		report(index, d.Detach(index))
	}
	return err
}
