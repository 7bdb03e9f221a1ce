// Package topology makes a lab's machines and cables: network namespaces, hosts with
// real Open vSwitch or Linux bridges, guests, switches, controllers and agents.
package topology

import (
	"context"
	"errors"
	"os"
	"sync"

	"github.com/smallfirst/smallfirst/internal/lab/ovs"
	"github.com/smallfirst/smallfirst/internal/lab/process"
	"github.com/smallfirst/smallfirst/internal/lab/scenario"
)

// A Lab owns namespaces, processes and sockets until it is closed.
type Lab struct {
	*scenario.Scenario
	// Management is the hub of the network that joins hosts and controllers.
	// They reach whatever listens here at ManagementAddress.
	Management *Namespace
	// Datapath is the datapath of bridges added from now on.
	Datapath Datapath
	// OVS is the release of Open vSwitch on hosts added from now on.
	OVS ovs.Release

	// sysfs is where each command mounts its namespace's /sys.
	sysfs     string
	endpoints []*Endpoint

	mu        sync.Mutex
	processes []*process.Process
}

// New makes an empty lab. A step that fails calls fatal, which must not return.
func New(ctx context.Context, fatal func(error)) (*Lab, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("the lab makes network namespaces, which needs root; run it with sudo")
	}
	datapath, err := datapathFromEnvironment()
	if err != nil {
		return nil, err
	}
	release, err := ovs.FromEnvironment()
	if err != nil {
		return nil, err
	}
	s, err := scenario.New(ctx, fatal)
	if err != nil {
		return nil, err
	}
	l := &Lab{Scenario: s, Datapath: datapath, OVS: release, sysfs: s.Path("sys")}
	if err = os.Mkdir(l.sysfs, 0o700); err == nil {
		l.Management, err = l.newManagement()
	}
	if err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}
