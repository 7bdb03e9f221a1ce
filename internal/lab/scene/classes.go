package scene

import (
	"fmt"

	"github.com/vishvananda/netlink"
)

// A Class is what one of an uplink's two HTB classes has sent, and what waits in it.
type Class struct{ Sent, Waiting int }

// QueueDrops counts the packets that an uplink's queues have dropped, as CoDel does from a standing one.
func (s *Scene) QueueDrops(uplink string) (drops int) {
	qdiscs, err := s.Host.Netlink.QdiscList(s.Host.Interface(uplink).Link())
	s.Check(err)
	for _, qdisc := range qdiscs {
		if attrs := qdisc.Attrs(); attrs.Parent == netlink.HANDLE_ROOT {
			drops = int(attrs.Statistics.Queue.Drops)
		}
	}
	return drops
}

// Classes waits until an uplink has its two classes, whoever makes them. The first is served first.
func (s *Scene) Classes(uplink string) (first, second Class) {
	s.Eventually(uplink+" has two classes", func() error {
		all, err := s.Host.Netlink.ClassList(s.Host.Interface(uplink).Link(), netlink.HANDLE_NONE)
		if err != nil {
			return err
		}
		byPriority := map[uint32]Class{}
		for _, class := range all {
			if htb, is := class.(*netlink.HtbClass); is && htb.Parent != netlink.HANDLE_ROOT {
				byPriority[htb.Prio] = Class{int(htb.Statistics.Basic.Packets), int(htb.Statistics.Queue.Qlen)}
			}
		}
		var hasFirst, hasSecond bool
		first, hasFirst = byPriority[0]
		second, hasSecond = byPriority[1]
		if !hasFirst || !hasSecond {
			return fmt.Errorf("it has %v", all)
		}
		return nil
	})
	return first, second
}
