//go:build integration

package openflow

import (
	"fmt"
	"net"
	"os"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/binaries"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/ovs"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

// These try the lab's own reloads and upgrades, on which other tests rest.

func TestLabReloadsAndUpgradesAHost(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	l.OVS = ovs.Debian12
	host := l.AddHost("hv1")
	bridge := host.AddBridge("br0")
	guest, far := bridge.AddGuest("vm1"), bridge.AddUplink("eth0")
	host.Vsctl("set-fail-mode", "br0", "secure")
	bridge.AddFlows("priority=5,udp,actions=normal")
	manager := l.Management.Listen("tcp", lab.ManagementAddress+":0").(*net.TCPListener)
	host.Vsctl("set-manager", "tcp:"+manager.Addr().String())
	flows := bridge.Flows()
	dialled := func() {
		l.Check(manager.SetDeadline(time.Now().Add(lab.Patience)))
		conn, err := manager.Accept()
		l.Check(err)
		l.Defer(func() { _ = conn.Close() })
	}
	dialled()

	survives := func(restart func() string, release ovs.Release) {
		database, vswitchd := host.OVSDB.PID(), host.Vswitchd.PID()
		l.Check(scene.Same(restart(), ""))
		if host.OVSDB.PID() == database || host.Vswitchd.PID() == vswitchd {
			t.Error("a daemon was not restarted")
		}
		for _, version := range []string{host.Appctl("version"), host.Appctl("--target", "ovsdb-server", "version"), host.Vsctl("get", "Open_vSwitch", ".", "ovs_version")} {
			l.Check(scene.Contains(version, string(release)+"."))
		}
		l.Check(scene.Same(bridge.Flows(), flows))
		l.Eventually("the bridge forwards", func() error { return scene.Whole(guest.Send(far, lab.Traffic{Count: 1, Linger: time.Second})) })
		dialled()
	}
	survives(host.Reload, ovs.Debian12)
	survives(func() string { return host.Upgrade(ovs.Debian13) }, ovs.Debian13)
	// This column came with release 3.3.
	host.Vsctl("--columns=limit", "list", "CT_Zone")
	survives(host.Reload, ovs.Debian13)

	// ovs-save keeps no meters, so this flow cannot come back.
	host.Ofctl("add-meter", "br0", "meter=1,kbps,band=type=drop,rate=5")
	bridge.AddFlows("priority=6,tcp,actions=meter:1,normal")
	l.Check(scene.Contains(host.Reload(), "METER"))
}

func TestLabRunsTheFirstReleaseAndReplacesIt(t *testing.T) {
	s := scene.FirstRelease(t)
	running := func() string {
		path, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", s.Controller.PID()))
		s.Check(err)
		return s.Controller.Run(path, "--version")
	}
	s.Check(scene.Contains(running(), binaries.FirstReleaseCommit))
	s.Enrol()
	s.Controller.RestartWith(s.Binary("smallfirst"))
	s.Check(scene.Same(running(), s.Controller.Run(s.Binary("smallfirst"), "--version")))
}
