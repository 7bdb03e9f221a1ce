package datapath

import (
	"encoding/binary"
	"maps"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
)

// NewPairs is signalled when TakeNewPairs has something to return. A port signals once, and
// then not until its Pairs have been read, so the reader sets the pace and not the guest.
func (d *Datapath) NewPairs() <-chan struct{} { return d.news.wake }

// TakeNewPairs returns the ifindexes of the ports that have had a new pair, or were adopted, since the last call.
func (d *Datapath) TakeNewPairs() []int {
	d.news.mu.Lock()
	defer d.news.mu.Unlock()
	ports := slices.Sorted(maps.Keys(d.news.ports))
	clear(d.news.ports)
	return ports
}

// news follows the ring in which ports announce new pairs.
type news struct {
	ring   *ebpf.Map
	reader *ringbuf.Reader
	wake   chan struct{}
	done   sync.WaitGroup

	mu    sync.Mutex
	ports map[int]bool
}

func openNews(spec *ebpf.MapSpec) (*news, error) {
	spec.Name = namePrefix + bpfMapNews
	ring, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, err
	}
	reader, err := ringbuf.NewReader(ring)
	if err != nil {
		ring.Close()
		return nil, err
	}
	n := &news{ring: ring, reader: reader, wake: make(chan struct{}, 1), ports: map[int]bool{}}
	n.done.Go(func() {
		var record ringbuf.Record
		for reader.ReadInto(&record) == nil {
			n.add(int(int32(binary.NativeEndian.Uint32(record.RawSample))))
		}
	})
	return n, nil
}

func (n *news) add(ifindex int) {
	n.mu.Lock()
	n.ports[ifindex] = true
	n.mu.Unlock()
	select {
	case n.wake <- struct{}{}:
	default:
	}
}

func (n *news) close() {
	n.reader.Close()
	n.done.Wait()
	n.ring.Close()
}
