//go:build integration

package wire

import (
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/labtest"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
	"github.com/smallfirst/smallfirst/policy"
)

// These hold the promise that a packet within the rate is small, whatever its connection.

// A deep bucket keeps a stall of this machine, and the rush after it, from passing for bulk.
func withDeepBucket(s *scene.Scene) *scene.Scene {
	s.Patch(map[string]any{"burst_bytes": policy.MB, "idle_ms": 600_000})
	return s
}

// Emulation cannot send this fast.
func TestControlBusyServersAreSmall(t *testing.T) {
	const connections, frame = 5000, 160
	s := withDeepBucket(scene.New(t))
	pace := func(perSecond int) policy.Rate { return policy.Rate(8 * frame * perSecond) }
	// Each connection is used every 2.5 s.
	packets := s.Blast(s.VM1, pace(connections*2/5), 2*connections, func(i int) []byte {
		segment := layers.TCP{SrcPort: 443, DstPort: layers.TCPPort(10_000 + i%connections), ACK: true, Seq: uint32(i / connections * 106), Window: 60000}
		return s.Packet(s.VM1).TCP(segment, 106)
	})
	labtest.Tagged(t, packets, scene.Small)
	// A name server answers a new port each time.
	packets = s.Blast(s.VM1, pace(6000), 18_000, func(i int) []byte { return s.Packet(s.VM1).UDP(53, 10_000+i, 118) })
	labtest.Tagged(t, packets, scene.Small)
	t.Logf("%.0f answers a second", float64(len(packets))/packets.Span().Seconds())
}

// server answers each request, and closes when its client has.
type server struct {
	s       *scene.Scene
	address string
}

func serve(s *scene.Scene, on *lab.Endpoint, address netip.Addr) server {
	listener := on.Listen("tcp", netip.AddrPortFrom(address, 0).String())
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				_, _ = io.Copy(conn, conn)
			}()
		}
	}()
	return server{s, listener.Addr().String()}
}

// dial connects from the far end, and from any port if that is 0.
func (v server) dial(port int) *net.TCPConn {
	conn, err := v.s.Far.DialWith(v.s.Context(), net.Dialer{LocalAddr: &net.TCPAddr{Port: port}}, "tcp", v.address)
	v.s.Check(err)
	v.s.Check(conn.SetDeadline(time.Now().Add(lab.Patience)))
	return conn.(*net.TCPConn)
}

func (v server) ask(conn net.Conn, size int) {
	_, err := conn.Write(make([]byte, size))
	v.s.Check(err)
	_, err = io.ReadFull(conn, make([]byte, size))
	v.s.Check(err)
}

func (v server) askOnce() {
	conn := v.dial(0)
	v.ask(conn, 100)
	v.s.Check(conn.CloseWrite())
	_, err := io.Copy(io.Discard, conn)
	v.s.Check(err)
	v.s.Check(conn.Close())
}

func TestShortConnectionsPausesAndReusedPortsAreSmall(t *testing.T) {
	s := withDeepBucket(scene.New(t))
	s.Far.Sysctl("net.ipv4.tcp_max_tw_buckets", "0")
	web := serve(s, s.VM1.Endpoint, s.VM1.IPv4)
	for range 50 {
		web.askOnce()
	}
	assertSmall(s, s.Sent(s.VM1))

	for round := range 20 {
		var conn net.Conn
		s.Eventually("the port is free again", func() (err error) {
			conn, err = s.Far.DialWith(s.Context(), net.Dialer{LocalAddr: &net.TCPAddr{Port: 4000}}, "tcp", web.address)
			return err
		})
		web.ask(conn, 100)
		if round%2 == 0 {
			// This closes it with an RST.
			s.Check(conn.(*net.TCPConn).SetLinger(0))
		}
		s.Check(conn.Close())
	}
	assertSmall(s, s.Sent(s.VM1))

	conn := web.dial(0)
	defer conn.Close()
	for _, pause := range []time.Duration{0, 1100 * time.Millisecond, 2500 * time.Millisecond} {
		s.Sleep(pause)
		web.ask(conn, 1000)
	}
	assertSmall(s, s.Sent(s.VM1))
}

// assertAnswersSmall tries handshakes, pings, and more data than any window that was left unseen.
func assertAnswersSmall(s *scene.Scene, guest *lab.Guest, address netip.Addr) {
	s.T.Helper()
	s.Wire.Take()
	web := serve(s, guest.Endpoint, address)
	for range 5 {
		web.askOnce()
	}
	pings := s.Few(lab.Ping, false)
	pings.Address = address
	labtest.Delivered(s.T, s.Far.Send(guest, pings))
	conn := web.dial(0)
	defer conn.Close()
	for range 150 {
		web.ask(conn, 1400)
	}
	assertSmall(s, s.Wire.Take().Where(func(p lab.Packet) bool { return p.Source == address }))
}

// assertSmall leaves out the kernel datapath's RSTs, where they are among the engine's stated
// limits. A guest sends one when a straggler reaches a connection that it has closed.
func assertSmall(s *scene.Scene, packets lab.Packets) {
	s.T.Helper()
	labtest.Tagged(s.T, packets.Where(func(p lab.Packet) bool {
		tcp, is := gopacket.NewPacket(p.Raw, layers.LayerTypeEthernet, gopacket.Lazy).TransportLayer().(*layers.TCP)
		return s.Engine.ClassifiesAllIP() || !s.Kernel() || !is || !tcp.RST
	}), scene.Small)
}

func TestAnswersAreSmallWhenRequestsComeByAnotherNIC(t *testing.T) {
	s := withDeepBucket(scene.New(t))
	second, mac := s.Bridge.Plug(s.VM1.Namespace, "eth1"), net.HardwareAddr{2, 0, 0, 9, 9, 9}
	s.Check(s.VM1.Netlink.LinkSetHardwareAddr(second.Link(), mac))
	if s.Host.HasOpenVSwitch() {
		s.Host.Vsctl("set", "interface", second.Peer.Name, `external_ids:attached-mac="`+mac.String()+`"`)
	}
	for _, device := range []string{"all", "eth1"} {
		s.VM1.Sysctl("net.ipv4.conf."+device+".rp_filter", "0")
	}
	s.Far.NIC.AddNeighbour(s.VM1.IPv4, mac)
	s.AwaitGuest(second.Peer.Name)
	s.Introduce(s.VM1, s.Far, false)
	assertAnswersSmall(s, s.VM1, s.VM1.IPv4)
}

// Each former owner of the address has used its MAC address too, as a forger would have.
func TestAddressThatMovesBetweenVMsIsSmallAtOnce(t *testing.T) {
	s := withDeepBucket(scene.New(t))
	address, mac := netip.MustParseAddr("198.18.9.9"), net.HardwareAddr{0, 0, 0x5e, 0, 1, 1}
	s.Far.NIC.AddNeighbour(address, mac)
	owners := []*lab.Guest{s.VM1, s.VM2, s.Bridge.AddGuest("vm3"), s.Bridge.AddGuest("vm4"), s.Bridge.AddGuest("vm5")}
	s.AwaitGuest("vm5")
	for _, owner := range owners {
		owner.Run("ip", "link", "set", "eth0", "address", mac.String())
		owner.NIC.AddNeighbour(s.Far.IPv4, s.Far.MAC)
		owner.NIC.AddAddress(netip.PrefixFrom(address, 32))
		owner.MAC = mac
		owner.NIC.SendFrames(s.ARP(owner))
		s.Settle()
		assertAnswersSmall(s, owner, address)
		owner.NIC.SetUp(false)
	}
}
