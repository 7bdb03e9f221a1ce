// Package enrolment is the one reader of what operators write into a host's Open vSwitch
// database: which bridges are enrolled, and what each port is for. It turns the database
// into plain data for the controller, the helper and the commands, and does no I/O.
package enrolment

import (
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/ovsdb"
)

// The external_ids that operators write.
const (
	KeyEnrol      = "smallfirst"
	KeyRole       = "smallfirst-role"
	KeyLinkRate   = "smallfirst-link-rate"
	KeyQueues     = "smallfirst-queues"
	KeyZoneLimits = "smallfirst-zone-limits"
)

// The external_ids that the controller writes, for the helper and for its own successor.
const (
	KeySmallDSCP = "smallfirst-small-dscp"
	KeyLargeDSCP = "smallfirst-large-dscp"
	KeyZones     = "smallfirst-zones"
	KeyZoneLimit = "smallfirst-zone-limit"
	keyOwner     = "smallfirst-owner"
)

// Owner is the part of smallfirst that made a row. Several parts may share one database.
type Owner string

// HostOwner owns what the controller keeps on a hypervisor.
const HostOwner Owner = "host"

// Mark is the external_ids of a new row of the owner's.
func (o Owner) Mark() ovsdb.Strings {
	return ovsdb.Strings{KeyEnrol: "true", keyOwner: string(o)}
}

// MarkBridge is Mark for a Bridge row, on which the usual mark would read as an enrolment.
func (o Owner) MarkBridge() ovsdb.Strings { return ovsdb.Strings{keyOwner: string(o)} }

// Owns tells whether a row with these external_ids is the owner's.
func (o Owner) Owns(externalIDs ovsdb.Strings) bool { return externalIDs[keyOwner] == string(o) }

// parseBool reads a key's value as people type it.
func parseBool(value string) (is, understood bool) {
	switch value = strings.ToLower(strings.TrimSpace(value)); value {
	case "yes", "on":
		return true, true
	case "no", "off":
		return false, true
	}
	is, err := strconv.ParseBool(value)
	return is, err == nil
}

// declines tells whether a key that is on by default has been turned off. A value that
// we cannot read may well have meant "keep off".
func declines(value string) bool {
	allowed, _ := parseBool(value)
	return !allowed && strings.TrimSpace(value) != ""
}
