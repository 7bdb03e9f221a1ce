// Package datapathtest times the tagger by BPF_PROG_TEST_RUN, on ports that are on no interface.
package datapathtest

//go:generate ../../../../../scripts/bpf2go.sh bpf bpf/driver.c

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cilium/ebpf"

	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath"
	"github.com/smallfirst/smallfirst/policy"
)

// Load is a host's pairs. Each packet goes to one of its port's pairs, drawn at random so that
// the processor cannot fetch ahead.
type Load struct {
	Ports, PairsPerPort int
	// Train is how many packets in a row come from one port, before the next is drawn. 0 means 1.
	Train int
}

// Rig sends 64-byte IPv4 packets that take the longest ordinary path: each is small, pays its
// pair and the ceiling, and is rewritten.
type Rig struct {
	datapath     *datapath.Datapath
	ports        []*datapath.Port
	tagged, bare bpfObjects
}

// New returns a rig in which every pair has been seen. It needs root.
func New(load Load) (*Rig, error) {
	if load.Ports < 1 || load.PairsPerPort < 1 || load.Train < 0 {
		return nil, fmt.Errorf("%+v is no load", load)
	}
	d, err := datapath.Open(datapath.Options{})
	if err != nil {
		return nil, err
	}
	r := &Rig{datapath: d}
	if err := r.fill(load); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Rig) fill(load Load) error {
	if err := errors.Join(loadDriver(load, &r.tagged), loadDriver(load, &r.bare)); err != nil {
		return err
	}
	config := datapath.Config{
		Enforce: true, SmallDSCP: 46, LargeDSCP: 10, SmallPriority: 0x10002, MaxPairs: max(load.PairsPerPort, datapath.DefaultMaxPairs),
		Limits: policy.Thresholds{
			Rate: 100 * policy.Gbit, Burst: 100 * policy.MB, SourceRate: 100 * policy.Gbit, SourceBurst: 100 * policy.MB,
			Recheck: time.Second, Idle: time.Hour,
		},
	}
	for i := range uint32(load.Ports) {
		port, err := r.datapath.Unattached(config)
		if err != nil {
			return err
		}
		r.ports = append(r.ports, port)
		if err := errors.Join(r.tagged.Ports.Put(i, port.Program()), r.bare.Ports.Put(i, r.bare.Idle)); err != nil {
			return err
		}
	}
	// That many draws miss a given pair about once in 10^13.
	pairs := load.Ports * load.PairsPerPort
	if _, err := run(r.tagged.Driver, 30*max(pairs, load.Ports*load.Train)); err != nil {
		return err
	}
	live, err := r.Pairs()
	if err == nil && live != pairs {
		err = fmt.Errorf("%d pairs are live, not %d", live, pairs)
	}
	return err
}

func loadDriver(load Load, objects *bpfObjects) error {
	spec, err := loadBpf()
	if err != nil {
		return err
	}
	spec.Maps[bpfMapPorts].MaxEntries = uint32(load.Ports)
	if err := errors.Join(
		spec.Variables[bpfVarPortCount].Set(uint32(load.Ports)),
		spec.Variables[bpfVarPairsPerPort].Set(uint32(load.PairsPerPort)),
		spec.Variables[bpfVarTrain].Set(uint32(max(load.Train, 1)))); err != nil {
		return err
	}
	return spec.LoadAndAssign(objects, nil)
}

// Timing is the mean time of a packet, in whole nanoseconds as the kernel gives it.
type Timing struct {
	// Total includes Harness, which is the same run with an empty program in the tagger's place.
	Total, Harness time.Duration
}

// Tagger is the time that the tagger adds.
func (t Timing) Tagger() time.Duration { return t.Total - t.Harness }

// Time sends packets. It fails unless the ports count them all as small, on pairs of their own.
func (r *Rig) Time(packets int) (t Timing, err error) {
	before, err := r.small()
	if err != nil {
		return t, err
	}
	if t.Harness, err = run(r.bare.Driver, packets); err != nil {
		return t, err
	}
	if t.Total, err = run(r.tagged.Driver, packets); err != nil {
		return t, err
	}
	after, err := r.small()
	// A signal has the run start again, so there may be more.
	if err == nil && after-before < uint64(packets) {
		err = fmt.Errorf("only %d of %d packets were small on a pair of their own", after-before, packets)
	}
	return t, err
}

func (r *Rig) small() (sum uint64, err error) {
	for _, port := range r.ports {
		counters, err := port.Counters()
		if err != nil {
			return 0, err
		}
		sum += counters.SmallPackets - counters.Overflowed
	}
	return sum, nil
}

func run(driver *ebpf.Program, packets int) (time.Duration, error) {
	frame := make([]byte, 64)
	copy(frame[12:], []byte{0x08, 0x00, 0x45, 0, 0, 50, 0, 0, 0, 0, 64, 17})
	verdict, each, err := driver.Benchmark(frame, packets, nil)
	if err == nil && verdict != math.MaxUint32 {
		err = fmt.Errorf("the packet reached no port: verdict %d", verdict)
	}
	return each, err
}

// Pairs counts the live pairs of all ports.
func (r *Rig) Pairs() (count int, err error) {
	for _, port := range r.ports {
		pairs, err := port.Pairs()
		if err != nil {
			return 0, err
		}
		count += len(pairs)
	}
	return count, nil
}

// Close frees all that the rig holds in the kernel.
func (r *Rig) Close() {
	r.tagged.Close()
	r.bare.Close()
	r.datapath.Close()
}
