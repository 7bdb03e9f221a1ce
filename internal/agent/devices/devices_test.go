package devices

import (
	"context"
	"encoding/binary"
	"net"
	"slices"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/smallfirst/smallfirst/internal/enrolment"
)

func TestDescribe(t *testing.T) {
	type attrs = netlink.LinkAttrs
	for want, link := range map[enrolment.Device]netlink.Link{
		{Kind: "tun", Master: 3}:            &netlink.Tuntap{LinkAttrs: attrs{MasterIndex: 3}},
		{Kind: "veth", Peer: 4}:             &netlink.Veth{LinkAttrs: attrs{ParentIndex: 4, NetNsID: -1}},
		{Kind: "veth"}:                      &netlink.Veth{LinkAttrs: attrs{ParentIndex: 4, NetNsID: 0}},
		{Kind: "vxlan", InheritsTag: true}:  &netlink.Vxlan{TOS: 1},
		{Kind: "geneve"}:                    &netlink.Geneve{Tos: 0xb8},
		{Kind: "gretap", InheritsTag: true}: &netlink.Gretap{Tos: 1, Local: net.IPv4zero},
		{Kind: "vif", Name: "vif12.0"}:      &netlink.Device{LinkAttrs: attrs{Name: "vif12.0"}},
		{Kind: "device", Name: "eth0"}:      &netlink.Device{LinkAttrs: attrs{Name: "eth0"}},
	} {
		if got := describe(link); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func fakeAnnouncement(kind uint16, index uint32) []syscall.NetlinkMessage {
	return []syscall.NetlinkMessage{{Header: syscall.NlMsghdr{Type: kind}, Data: binary.NativeEndian.AppendUint32(make([]byte, 4), index)}}
}

func TestOnlyWhatIsAnnouncedIsReadAgain(t *testing.T) {
	const loopback, gone = 1, 1 << 30
	f, err := Follow()
	if err != nil {
		t.Fatal(err)
	}
	read := func(name string, wantTouched int) {
		t.Helper()
		all, touched, err := f.Read()
		if err != nil || all[loopback].Name != name || all[gone].Index != 0 || !slices.Contains(touched, wantTouched) {
			t.Fatalf("got %+v, %v and %v; want %s", all[loopback], touched, err, name)
		}
		all[loopback] = enrolment.Device{Name: "stale"}
	}
	read("lo", loopback)
	f.note(fakeAnnouncement(syscall.RTM_DELQDISC, loopback), false)
	read("stale", loopback)
	f.note(fakeAnnouncement(syscall.RTM_NEWLINK, loopback), false)
	read("lo", loopback)
	f.known[gone] = enrolment.Device{Index: gone}
	f.note(fakeAnnouncement(syscall.RTM_DELLINK, gone), false)
	read("stale", gone)
	f.Doubt(loopback)
	read("lo", loopback)
	f.note(nil, true)
	<-f.Changed()
	read("lo", loopback)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := f.Run(ctx); err != nil {
		t.Error(err)
	}
}
