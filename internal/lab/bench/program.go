package bench

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"time"

	"github.com/cilium/ebpf"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/smallfirst/smallfirst/internal/engine/ebpf/datapath"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/report"
	"github.com/smallfirst/smallfirst/policy"
)

// A population is so many pairs, shared among ports that are on no interface.
type population struct {
	ports        []*datapath.Port
	pairsPerPort int
}

func (p population) String() string { return fmt.Sprint(len(p.ports)*p.pairsPerPort, " pairs") }

// measureProgram times the program alone, by BPF_PROG_TEST_RUN.
func measureProgram(l *lab.Lab, r *report.Report, schedule Schedule) {
	const inTrains, alone = "The program, in trains of 1,000 packets of one pair", "The program, one packet of a random pair at a time"
	r.Notef("A train finds its pair in the processor's cache, and its DSCP already written. A lone packet has neither, and its time includes the kernel's timing of the run.")
	var d *datapath.Datapath
	l.Check(l.Management.Do(func() (err error) {
		d, err = datapath.Open(datapath.Options{})
		return err
	}))
	defer d.Close()
	populations := []population{populate(l, d, 1, 10), populate(l, d, 2, 50_000)}
	for repeat, p := range report.Alternate(schedule.Progress, schedule.Repeats, populations) {
		random := rand.New(rand.NewPCG(uint64(repeat), 0))
		for _, way := range []struct {
			title   string
			packets int
		}{{inTrains, 1000}, {alone, 1}} {
			var times []float64
			for start := time.Now(); time.Since(start) < schedule.Duration/4; {
				times = append(times, runProgram(l, p.ports[random.IntN(len(p.ports))].Program(), random.IntN(p.pairsPerPort), way.packets))
			}
			r.Quantity(way.title, "ns a packet").Arm(p.String()).Add(mean(times))
		}
	}
	for _, p := range populations {
		r.AtMost("The program's time for a packet, with "+p.String(), r.Quantity(inTrains, "").Arm(p.String()).Mean(), 100, " ns")
	}
}

func populate(l *lab.Lab, d *datapath.Datapath, ports, pairsPerPort int) population {
	p, defaults := population{pairsPerPort: pairsPerPort}, policy.Default()
	limits := policy.NewIntent(1, defaults, nil, nil).ForHost("", 0)
	limits.Idle = time.Hour
	for range ports {
		port, err := d.Unattached(datapath.Config{
			Enforce: true, SmallDSCP: defaults.SmallDSCP, LargeDSCP: defaults.LargeDSCP,
			Limits: limits, MaxPairs: max(pairsPerPort, datapath.DefaultMaxPairs),
		})
		l.Check(err)
		for pair := range pairsPerPort {
			runProgram(l, port.Program(), pair, 1)
		}
		pairs, err := port.Pairs()
		if err == nil && len(pairs) != pairsPerPort {
			err = fmt.Errorf("a port holds %d pairs, not %d", len(pairs), pairsPerPort)
		}
		l.Check(err)
		p.ports = append(p.ports, port)
	}
	return p
}

// runProgram returns the nanoseconds that each of a pair's packets took.
func runProgram(l *lab.Lab, program *ebpf.Program, pair, packets int) float64 {
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	_, took, err := program.Benchmark(smallestFrame(l, mac, mac, pair), packets, nil)
	l.Check(err)
	return float64(took.Nanoseconds())
}

// smallestFrame is a datagram to the numbered one of many addresses, with a DSCP that is neither tag.
func smallestFrame(l *lab.Lab, from, to net.HardwareAddr, destination int) []byte {
	buffer := gopacket.NewSerializeBuffer()
	ip := &layers.IPv4{
		Version: 4, TOS: 10 << 2, TTL: 64, Protocol: layers.IPProtocolUDP,
		SrcIP: net.IP{192, 0, 2, 1}, DstIP: binary.BigEndian.AppendUint32(nil, 10<<24+uint32(destination)),
	}
	udp := &layers.UDP{SrcPort: 7, DstPort: 7}
	l.Check(udp.SetNetworkLayerForChecksum(ip))
	l.Check(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: from, DstMAC: to, EthernetType: layers.EthernetTypeIPv4}, ip, udp, make(gopacket.Payload, 18)))
	return buffer.Bytes()
}
