// Package openflow is the engine that needs nothing installed on a host. It keeps our rows in
// the host's database and, for each enrolled bridge, a reconciler that keeps the bridge and its
// meter bridge in step with a meter.Bridge. It stores nothing: all is read back from the switch.
package openflow

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
)

// callTimeout bounds each request to a host.
const callTimeout = 15 * time.Second

// Service is what the engines of all hosts share. It hands each OpenFlow connection to its bridge.
type Service struct {
	layout meter.Layout
	// anyAddress is set if bridges may dial from another address than their host does.
	anyAddress bool
	counters   counters

	mu sync.Mutex
	// expected lists the bridges that may dial, by datapath id. Hosts choose that id, so
	// it need not be unique, not even on one host.
	expected map[uint64][]*inlet
}

// Stats count what the engines have done since the service started.
type Stats struct {
	Events, Rechecks, FlowChanges, MeterChanges, Surveys, Repairs, OpenFlowErrors uint64
}

type counters struct {
	events, rechecks, flowChanges, meterChanges, surveys, repairs, openFlowErrors atomic.Uint64
}

// NewService checks the layout. With anyAddress, a bridge without a certificate may dial from
// another address than its host's.
func NewService(layout meter.Layout, anyAddress bool) (*Service, error) {
	return &Service{layout: layout, anyAddress: anyAddress, expected: map[uint64][]*inlet{}}, layout.Validate()
}

// Stats reads the counters.
func (s *Service) Stats() Stats {
	n := &s.counters
	return Stats{
		Events: n.events.Load(), Rechecks: n.rechecks.Load(), FlowChanges: n.flowChanges.Load(), MeterChanges: n.meterChanges.Load(),
		Surveys: n.surveys.Load(), Repairs: n.repairs.Load(), OpenFlowErrors: n.openFlowErrors.Load(),
	}
}

// inlet is where one bridge's connections arrive.
type inlet struct {
	host    *Host
	dialled chan *ofctl.Conn
	// The service's mutex guards these.
	name       string
	datapathID uint64
}

func newInlet(host *Host) *inlet { return &inlet{host: host, dialled: make(chan *ofctl.Conn, 1)} }

// expect routes the connections of a datapath id to an inlet. With id 0, it gets no more.
func (s *Service) expect(in *inlet, name string, datapathID uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	others := slices.DeleteFunc(s.expected[in.datapathID], func(other *inlet) bool { return other == in })
	if s.expected[in.datapathID] = others; len(others) == 0 {
		delete(s.expected, in.datapathID)
	}
	if in.name, in.datapathID = name, datapathID; datapathID != 0 {
		s.expected[datapathID] = append(s.expected[datapathID], in)
	}
}

// Accept greets a bridge that has dialled from an address, with a certificate that has
// a name or without one, and hands it to its engine.
func (s *Service) Accept(ctx context.Context, raw net.Conn, address netip.Addr, certified string) error {
	conn, err := ofctl.Open(ctx, raw)
	if err != nil {
		return err
	}
	caller := caller{conn: conn, address: address, certified: certified}
	// Two bridges of a host have one datapath id if they lead to two VLANs of one bond.
	if caller.bridge, err = conn.BridgeName(ctx); err != nil {
		conn.Close()
		return err
	}
	// A bridge can dial before its host's database has told us its datapath id.
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	for !s.handOver(caller) {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			conn.Close()
			return fmt.Errorf("not exactly one host that this controller drives has a bridge %q with datapath id %016x", caller.bridge, conn.DatapathID())
		}
	}
	return nil
}

type caller struct {
	conn              *ofctl.Conn
	address           netip.Addr
	certified, bridge string
}

// handOver gives the connection to its bridge, if just one fits.
func (s *Service) handOver(c caller) bool {
	const portNameLength = 15
	s.mu.Lock()
	defer s.mu.Unlock()
	// A bridge whose own port could not be made has no name to give.
	named := slices.DeleteFunc(slices.Clone(s.expected[c.conn.DatapathID()]), func(in *inlet) bool {
		return c.bridge != "" && c.bridge != in.name[:min(len(in.name), portNameLength)]
	})
	fitting := slices.DeleteFunc(slices.Clone(named), func(in *inlet) bool {
		if c.certified != "" {
			return in.host.Name != c.certified
		}
		return in.host.Address != c.address
	})
	if len(fitting) == 0 && c.certified == "" && s.anyAddress {
		fitting = named
	}
	if len(fitting) != 1 {
		return false
	}
	select {
	case fitting[0].dialled <- c.conn:
		return true
	default:
		return false
	}
}
