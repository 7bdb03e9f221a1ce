package fakeswitch

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/smallfirst/smallfirst/ofctl"
)

// The fake runs no flows, so these stand for what traffic would make the pipeline do.

// MeterBridge is the name that the controller gives to Bridge's meter bridge.
const MeterBridge = "sf-" + Bridge

// Report tells the controller of a guest's IPv4 packet that has no pair.
func (h *Host) Report(port int, to netip.Addr) error { return h.report(port, to, 0) }

// ReportEmptyBucket tells it of one that has found its pair's bucket empty, in the pair's first epoch.
func (h *Host) ReportEmptyBucket(port int, to netip.Addr) error {
	const dry, paired = 1 << 7, 1 << 8
	return h.report(port, to, dry|paired)
}

func (h *Host) report(port int, to netip.Addr, flags uint32) error {
	const flagsRegister = 15 // of the default layout
	match := be.AppendUint32([]byte{0, 1, 0, 20, 0x80, 0, 0, 4}, uint32(port))
	match = be.AppendUint32(append(match, 0, 1, flagsRegister<<1, 4), flags)
	body := slices.Concat(make([]byte, 16), match, make([]byte, -len(match)&7+2), Frame(guestMAC(port), guestMAC(0), to, 0))
	return h.onMeterBridge(func(b *bridge) error { return h.announce(b, typePacketIn, body) })
}

// Flood makes a meter drop between any two readings, or no longer.
func (h *Host) Flood(meterID uint32, on bool) error {
	return h.onMeterBridge(func(b *bridge) error {
		if b.meters[meterID] == nil {
			return fmt.Errorf("%s has no meter %d", b.name, meterID)
		}
		b.meters[meterID].flooded = on
		return nil
	})
}

// Idle lets every flow that has an idle timeout reach it.
func (h *Host) Idle() error {
	return h.onMeterBridge(func(b *bridge) (err error) {
		b.deleteFlows(func(f flow) bool {
			if f.expires() && err == nil {
				err = h.announce(b, typeFlowRemoved, be.AppendUint64(make([]byte, 8), f.cookie()))
			}
			return f.expires()
		})
		return err
	})
}

func (h *Host) onMeterBridge(do func(*bridge) error) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if b := h.bridgeCalled(MeterBridge); b != nil {
		return do(b)
	}
	return fmt.Errorf("there is no bridge %s", MeterBridge)
}

func (h *Host) announce(b *bridge, kind byte, body []byte) error {
	err := fmt.Errorf("no controller listens to %s", b.name)
	for p := range b.listeners {
		err = h.write(p, appendMessage(nil, kind, 0, body))
	}
	return err
}

// Hit adds to the packets that a flow has counted.
func (h *Host) Hit(ctx context.Context, bridge string, f ofctl.Flow, packets uint64) error {
	// The flow is known by its wire form, which only a connection gives.
	conn, err := h.openBridge(ctx, bridge, packets)
	if err != nil {
		return err
	}
	defer conn.Close()
	return conn.ChangeFlows(ctx, nil, []ofctl.Flow{f})
}

func (b *bridge) hit(mod []byte, packets uint64) {
	if key, _, _ := parseFlowMod(mod); b.flows[key] != nil {
		b.flows[key] = b.flows[key].withPackets(b.flows[key].packets() + packets)
		clear(b.selections)
	}
}

// Frame builds a UDP datagram from 192.0.2.1 with a payload of zeros.
func Frame(fromMAC, toMAC []byte, to netip.Addr, payload int) []byte {
	ip := append([]byte{0x45, 0, 0, 0, 0, 0, 0, 0, 64, 17, 0, 0, 192, 0, 2, 1}, to.AsSlice()...)
	be.PutUint16(ip[2:], uint16(28+payload))
	var sum uint32
	for word := range slices.Chunk(ip, 2) {
		sum += uint32(be.Uint16(word))
	}
	sum = sum>>16 + sum&0xffff
	be.PutUint16(ip[10:], ^uint16(sum>>16+sum))
	udp := append(be.AppendUint16([]byte{0x40, 0, 0, 9}, uint16(8+payload)), make([]byte, 2+payload)...)
	return slices.Concat(toMAC, fromMAC, []byte{0x08, 0}, ip, udp)
}
