package hostsetup

import (
	"context"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"time"

	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
)

const (
	// Packets enter our tables at priorityEnter in table 0, and come back from conntrack at priorityResume.
	priorityEnter, priorityResume = 65534, 65535
	// drainTime lets the packets that have entered come out, before the flows that they need go.
	drainTime    = 500 * time.Millisecond
	flowsTimeout = time.Minute
	cookieShift  = 48
)

// removeFlows does through a bridge's management socket what its controller would have done.
func (s *Switch) removeFlows(ctx context.Context, bridge string, cookie uint16, hasMeterBridge bool) error {
	ctx, cancel := context.WithTimeout(ctx, flowsTimeout)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "unix", filepath.Join(s.runDir, bridge+".mgmt"))
	if err != nil {
		return err
	}
	conn, err := ofctl.Open(ctx, socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	all, err := conn.Flows(ctx, ofctl.Selection{})
	if err != nil {
		return err
	}
	var entries, rest, theirs []ofctl.Flow
	for _, f := range all {
		switch {
		case uint16(f.Cookie>>cookieShift) != cookie:
			theirs = append(theirs, f.Flow)
		case isHook(f.Flow, priorityEnter):
			entries = append(entries, f.Flow)
		default:
			rest = append(rest, f.Flow)
		}
	}
	ours := slices.Concat(entries, rest)
	if other, found := hooksCookie(theirs); found && len(ours) == 0 {
		return fmt.Errorf("no flow has cookie %#x, but those with %#x look like ours, and need the controller's --cookie", cookie, other)
	}

	if err := conn.ChangeFlows(ctx, entries, nil); err != nil {
		return err
	}
	select {
	case <-time.After(drainTime):
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if err := conn.ChangeFlows(ctx, rest, nil); err != nil {
		return err
	}
	refused, err := conn.ChangeMeters(ctx, ofctl.MeterChanges{Delete: ownMeters(ours, theirs, hasMeterBridge)})
	if err != nil {
		return err
	} else if len(refused) > 0 {
		return fmt.Errorf("the switch refused to delete meters: %v", refused)
	}
	left, err := conn.CountFlows(ctx, meter.Layout{Cookie: cookie}.Ours())
	if err == nil && left > 0 {
		return fmt.Errorf("a controller has added %d of them again", left)
	}
	return err
}

func isHook(f ofctl.Flow, priority uint16) bool { return f.Table == 0 && f.Priority == priority }

// hooksCookie finds a cookie that has flows at both of our priorities.
func hooksCookie(flows []ofctl.Flow) (uint16, bool) {
	enters := map[uint64]bool{}
	for _, f := range flows {
		if isHook(f, priorityEnter) {
			enters[f.Cookie>>cookieShift] = true
		}
	}
	for _, f := range flows {
		if top := f.Cookie >> cookieShift; top != 0 && isHook(f, priorityResume) && enters[top] {
			return uint16(top), true
		}
	}
	return 0, false
}

// ownMeters lists the meters that the first release kept on the bridge itself. It spares any
// that another's flow names, because that flow would go with it.
func ownMeters(ours, theirs []ofctl.Flow, hasMeterBridge bool) (ids []uint32) {
	for _, f := range ours {
		ids = append(ids, f.Uses().Meters...)
		if isHook(f, priorityResume) && !hasMeterBridge {
			// No flow uses the meter that claims our range, but this one's cookie names it.
			ids = append(ids, uint32(f.Cookie))
		}
	}
	spared := map[uint32]bool{0: true}
	for _, f := range theirs {
		for _, id := range f.Uses().Meters {
			spared[id] = true
		}
	}
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Compact(ids), func(id uint32) bool { return spared[id] })
}
