// Package agent is the part of smallfirst-host that follows controllers. It finds the ports of its
// bridges, plans them from the last policy that it was given, has the eBPF engine classify the
// guests and the helper queue on the uplinks, and reports. All that it sets up outlives it.
package agent

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/smallfirst/smallfirst/internal/agent/devices"
	"github.com/smallfirst/smallfirst/internal/agent/lastpolicy"
	"github.com/smallfirst/smallfirst/internal/credentials"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf"
	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/host"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

// Options configure an agent. With neither Controllers nor Bridges it only removes what an earlier one left.
type Options struct {
	Controllers, Bridges, Uplinks []string
	LinkRate                      policy.Rate
	// Name and TLS default to Open vSwitch's.
	Name                         string
	TLS                          credentials.TLSFiles
	StateDir, OVSRunDir, Version string
	Logger                       *slog.Logger
}

// Agent implements host.Agent.
type Agent struct {
	Options
	kernel   kernel
	database *database
	// dial, unless nil, reaches controllers in place of the network.
	dial func(ctx context.Context, network, address string) (net.Conn, error)
	// reported is raised by Report.
	reported wake.Signal

	mu     sync.Mutex
	queues *host.Queues
	report queueReport
}

// kernel is all that an agent asks of the machine, apart from files and sockets.
type kernel struct {
	devices  func() (map[int]enrolment.Device, error)
	follow   func() (deviceFollower, error)
	link     func(enrolment.Device) enrolment.Link
	datapath func() (ebpf.Datapath, error)
}

// deviceFollower is a devices.Follower.
type deviceFollower interface {
	Run(ctx context.Context) error
	Changed() <-chan struct{}
	Doubt(index int)
	Read() (all map[int]enrolment.Device, touched []int, err error)
}

// New returns an agent, which has not looked at the host yet.
func New(options Options) *Agent {
	a := &Agent{
		Options: options, reported: wake.NewSignal(),
		database: newDatabase(func(ctx context.Context) (*ovsdb.Client, error) { return vswitch.Connect(ctx, options.OVSRunDir) }),
		kernel: kernel{
			devices: devices.List, datapath: ebpf.OpenKernel,
			follow: func() (deviceFollower, error) { return devices.Follow() },
			link: func(device enrolment.Device) enrolment.Link {
				// The helper fails on the same device, and reports why.
				speed, qdisc, _ := txqueue.Describe(device.Index)
				return enrolment.Link{Speed: speed, ForeignQdisc: qdisc}
			},
		},
	}
	if len(options.Bridges) > 0 {
		a.queues = &host.Queues{Undecided: noPolicy}
	}
	return a
}

const noPolicy = "no controller has answered yet"

// Run follows the controllers until ctx ends, and then leaves the host as it is.
func (a *Agent) Run(ctx context.Context, queuesChanged wake.Signal) error {
	group, ctx := errgroup.WithContext(ctx)
	if len(a.Bridges) == 0 {
		group.Go(func() error {
			a.removeLeftovers(ctx)
			return nil
		})
	}
	if len(a.Controllers) == 0 {
		return group.Wait()
	}
	follower, err := a.kernel.follow()
	if err != nil {
		return err
	}
	// The first look at the host has to know of Open vSwitch, if there is one.
	_, _ = a.database.connect(ctx)
	l := newLoop(a, follower, a.startingRecord(), queuesChanged)
	group.Go(func() error { return follower.Run(ctx) })
	group.Go(func() error {
		a.database.follow(ctx)
		return nil
	})
	group.Go(func() error {
		l.writer.run(ctx)
		return nil
	})
	group.Go(func() error { return l.run(ctx) })
	return group.Wait()
}

// startingRecord makes sure that there is a file, before anything is changed.
func (a *Agent) startingRecord() lastpolicy.Record {
	if len(a.Bridges) == 0 {
		return lastpolicy.Record{}
	}
	record, err := lastpolicy.Load(a.StateDir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		// The writer tries again, and reports a failure.
		_ = record.Save(a.StateDir)
	case err != nil:
		a.Logger.Error("cannot start from the last policy, so nothing changes until a controller answers; the file is then replaced", "error", err)
	case record.Policy != nil:
		a.Logger.Info("starting from the last policy", "revision", record.Policy.Revision())
	}
	return record
}
