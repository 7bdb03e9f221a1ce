package vswitch

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/zones"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

// View is the helper's part of the database. The zero value is a host without
// Open vSwitch.
type View struct {
	// Uplinks names the interfaces that are marked as such on an enrolled
	// bridge, or that carry the controller's queues.
	Uplinks []string
	// Ports describes every interface that is a device of the kernel's.
	Ports map[string]txqueue.Uplink
	// Userspace and Kernel are set if an enrolled bridge is on that datapath.
	Userspace, Kernel bool
	// SmallDSCP and LargeDSCP are nil unless a controller is tagging with them.
	SmallDSCP, LargeDSCP *uint8
	// Zones holds the limits that the controller wants, unless the operator declines them.
	Zones []zones.Limit
	// ControllerLimitsZones is set on releases whose OVSDB can hold those limits.
	ControllerLimitsZones bool
	// Problems lists values without which we cannot work out a setting.
	Problems []error
	// Ignored says which bridges and ports a mistyped enrolment or role leaves out.
	Ignored []string
}

// ParseDSCP reads a DSCP in decimal.
func ParseDSCP(text string) (uint8, error) {
	dscp, err := strconv.ParseUint(strings.TrimSpace(text), 10, 6)
	if err != nil {
		return 0, fmt.Errorf("%q is not a number from 0 to 63", text)
	}
	return uint8(dscp), nil
}

const userspaceDatapath = "netdev"

func newView(db ovsdb.Database) View {
	v := View{Ports: map[string]txqueue.Uplink{}, ControllerLimitsZones: db.Has("CT_Zone", "limit")}
	_, root := db.Root()
	v.SmallDSCP = v.readDSCP(root.ExternalIDs, enrolment.KeySmallDSCP)
	v.LargeDSCP = v.readDSCP(root.ExternalIDs, enrolment.KeyLargeDSCP)
	host := enrolment.Read(db)
	for _, bridge := range host.Bridges {
		for _, port := range bridge.Ports {
			v.addPort(db, bridge, port)
		}
		if bridge.BadEnrolment {
			v.Ignored = append(v.Ignored, fmt.Sprintf("bridge %s has %s=%q; set it to true or false", bridge.Name, enrolment.KeyEnrol, bridge.Value))
		}
		if !bridge.Enrolled {
			continue
		}
		v.Userspace = v.Userspace || bridge.Datapath == userspaceDatapath
		v.Kernel = v.Kernel || bridge.Datapath == enrolment.KernelDatapath
		if !host.DeclinesZoneLimits {
			v.addZones(bridge, db.Bridges[ovsdb.UUID(bridge.ID)].ExternalIDs)
		}
	}
	slices.Sort(v.Uplinks)
	slices.SortFunc(v.Zones, func(a, b zones.Limit) int { return cmp.Or(a.First-b.First, a.Entries-b.Entries) })
	return v
}

func (v *View) readDSCP(published ovsdb.Strings, key string) *uint8 {
	if published[key] == "" {
		return nil
	}
	dscp, err := ParseDSCP(published[key])
	if err != nil {
		v.Problems = append(v.Problems, fmt.Errorf("%s: %w", key, err))
		return nil
	}
	return &dscp
}

func (v *View) addZones(bridge enrolment.Bridge, published ovsdb.Strings) {
	if published[enrolment.KeyZones] == "" {
		return
	}
	limit, err := zones.ParseLimit(bridge.Datapath, published[enrolment.KeyZones], published[enrolment.KeyZoneLimit])
	if err == nil {
		v.Zones = append(v.Zones, limit)
	} else if !v.ControllerLimitsZones {
		v.Problems = append(v.Problems, fmt.Errorf("bridge %s: %w", bridge.Name, err))
	}
}

func (v *View) addPort(db ovsdb.Database, bridge enrolment.Bridge, port enrolment.Port) {
	if !slices.Contains([]string{"system", "internal", "tap"}, port.Type) {
		return // a tunnel, patch or DPDK port has no qdisc
	}
	if bridge.Enrolled && port.Why == enrolment.UnknownRole {
		v.Ignored = append(v.Ignored, fmt.Sprintf("port %s has %s=%q; set it to guest, uplink or ignore", port.Name, enrolment.KeyRole, port.StatedRole))
	}
	rate, err := linkRate(port)
	if err != nil {
		v.Problems = append(v.Problems, fmt.Errorf("interface %s: %s: %w", port.Name, enrolment.KeyLinkRate, err))
	}
	qos, hasQoS := db.QoS[db.Ports[ovsdb.UUID(port.ID)].QoS.First()]
	// Every part of the controller marks its rows so, the driver for switches too.
	fromController := qos.ExternalIDs[enrolment.KeyEnrol] == "true" && !enrolment.AgentOwner.Owns(qos.ExternalIDs)
	owner := txqueue.OwnerSwitch
	if qos.Type == "linux-noop" {
		owner = txqueue.OwnerHelper
	} else if hasQoS && !fromController {
		owner = txqueue.OwnerOther
	}
	for _, device := range port.Interfaces {
		v.Ports[device.Name] = txqueue.Uplink{Name: device.Name, Rate: rate, Owner: owner, Userspace: bridge.Datapath == userspaceDatapath}
		if fromController || bridge.Enrolled && port.Role == enrolment.Uplink {
			v.Uplinks = append(v.Uplinks, device.Name)
		}
	}
}

// linkRate is 0 unless the operator has stated a rate that a link can have.
func linkRate(port enrolment.Port) (policy.Rate, error) {
	if port.RateError != "" {
		return 0, errors.New(port.RateError)
	}
	if port.StatedRate == 0 {
		return 0, nil
	}
	if err := txqueue.CheckRate(port.StatedRate); err != nil {
		return 0, err
	}
	return port.StatedRate, nil
}
