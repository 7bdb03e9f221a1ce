package ovsdb

import (
	"fmt"
	"slices"
)

// Database is a copy of the columns that we use. Its rows are shared between
// snapshots, and must not be changed.
type Database struct {
	Switches        map[UUID]Switch // at most one; see Root
	Bridges         map[UUID]Bridge
	Ports           map[UUID]Port
	Interfaces      map[UUID]Interface
	Controllers     map[UUID]Controller
	QoS             map[UUID]QoS
	Queues          map[UUID]Queue
	Datapaths       map[UUID]Datapath
	Zones           map[UUID]Zone
	TimeoutPolicies map[UUID]TimeoutPolicy
	Managers        map[UUID]Manager
	SSL             map[UUID]SSL // at most one

	columns       map[string][]string
	schemaVersion string
}

// Root is the one row of the Open_vSwitch table. Its UUID is empty if there is none.
func (db Database) Root() (UUID, Switch) {
	for id, row := range db.Switches {
		return id, row
	}
	return "", Switch{}
}

// AtLeast tells whether Open vSwitch is known to be of this release or a later one. Only
// ovs-ctl writes the release into the database, so without it the schema has to tell.
func (db Database) AtLeast(major, minor int) bool {
	_, root := db.Root()
	release := parseVersion(root.Version.First())
	if release == nil {
		release = oldestReleaseWith(parseVersion(db.schemaVersion))
	}
	return slices.Compare(release, []int{major, minor}) >= 0
}

func parseVersion(text string) []int {
	var major, minor int
	if _, err := fmt.Sscanf(text, "%d.%d", &major, &minor); err != nil {
		return nil
	}
	return []int{major, minor}
}

func oldestReleaseWith(schema []int) []int {
	for _, known := range []struct{ schema, release []int }{
		{[]int{8, 5}, []int{3, 3}}, {[]int{8, 4}, []int{3, 2}}, {[]int{8, 3}, []int{2, 16}},
	} {
		if slices.Compare(schema, known.schema) >= 0 {
			return known.release
		}
	}
	return nil
}

// Switch is the row of the Open_vSwitch table.
type Switch struct {
	Version     Set[string]       `json:"ovs_version"`
	ExternalIDs Strings           `json:"external_ids"`
	Datapaths   Map[string, UUID] `json:"datapaths"`
	// CurCfg catches up with NextCfg once ovs-vswitchd has acted on a change.
	CurCfg  int64 `json:"cur_cfg"`
	NextCfg int64 `json:"next_cfg"`

	OtherConfig Strings `json:"other_config"`
}

// Bridge is a row of the Bridge table.
type Bridge struct {
	Name         string      `json:"name"`
	DatapathType string      `json:"datapath_type"`
	DatapathID   Set[string] `json:"datapath_id"`
	Protocols    Set[string] `json:"protocols"`
	Ports        Set[UUID]   `json:"ports"`
	Controllers  Set[UUID]   `json:"controller"`
	ExternalIDs  Strings     `json:"external_ids"`
	FailMode     Set[string] `json:"fail_mode"`
	SFlow        Set[UUID]   `json:"sflow"`
	NetFlow      Set[UUID]   `json:"netflow"`
	IPFIX        Set[UUID]   `json:"ipfix"`
}

// Port is a row of the Port table. A bond has several interfaces.
type Port struct {
	Name        string    `json:"name"`
	Interfaces  Set[UUID] `json:"interfaces"`
	QoS         Set[UUID] `json:"qos"`
	ExternalIDs Strings   `json:"external_ids"`
}

// Interface is a row of the Interface table.
type Interface struct {
	Name string `json:"name"`
	Type string `json:"type"`
	// OFPort is empty or -1 until the interface is part of the switch.
	OFPort        Set[int64]  `json:"ofport"`
	LinkState     Set[string] `json:"link_state"`
	LinkSpeed     Set[int64]  `json:"link_speed"`
	Options       Strings     `json:"options"`
	ExternalIDs   Strings     `json:"external_ids"`
	OFPortRequest Set[int64]  `json:"ofport_request"`
	// Status holds driver_name, for a device of the kernel's.
	Status Strings `json:"status"`
	// Error says why the interface is not part of the switch.
	Error Set[string] `json:"error"`
}

// Controller is a row of the Controller table.
type Controller struct {
	Target         string      `json:"target"`
	Type           Set[string] `json:"type"`
	ConnectionMode Set[string] `json:"connection_mode"`
	ExternalIDs    Strings     `json:"external_ids"`
	// IsConnected lags by up to five seconds.
	IsConnected bool `json:"is_connected"`
}

// Manager is a row of the Manager table.
type Manager struct {
	Target         string      `json:"target"`
	ConnectionMode Set[string] `json:"connection_mode"`
	ExternalIDs    Strings     `json:"external_ids"`
	// IsConnected lags by up to five seconds.
	IsConnected bool `json:"is_connected"`
}

// SSL is the row of the SSL table. Its columns are paths on the host.
type SSL struct {
	PrivateKey  string  `json:"private_key"`
	Certificate string  `json:"certificate"`
	CACert      string  `json:"ca_cert"`
	ExternalIDs Strings `json:"external_ids"`
}

// QoS is a row of the QoS table, which is never garbage-collected.
type QoS struct {
	Type        string           `json:"type"`
	Queues      Map[int64, UUID] `json:"queues"`
	OtherConfig Strings          `json:"other_config"`
	ExternalIDs Strings          `json:"external_ids"`
}

// Queue is a row of the Queue table, which is never garbage-collected.
type Queue struct {
	OtherConfig Strings `json:"other_config"`
	ExternalIDs Strings `json:"external_ids"`
}

// Datapath is a row of the Datapath table.
type Datapath struct {
	Zones       Map[int64, UUID] `json:"ct_zones"`
	ExternalIDs Strings          `json:"external_ids"`
	// Capabilities is filled in by ovs-vswitchd, once the row exists.
	Capabilities Strings `json:"capabilities"`
}

// Zone is a row of the CT_Zone table. Limit exists from release 3.3.
type Zone struct {
	TimeoutPolicy Set[UUID]  `json:"timeout_policy"`
	Limit         Set[int64] `json:"limit"`
	ExternalIDs   Strings    `json:"external_ids"`
}

// TimeoutPolicy is a row of the CT_Timeout_Policy table, in seconds.
type TimeoutPolicy struct {
	Timeouts    Map[string, int64] `json:"timeouts"`
	ExternalIDs Strings            `json:"external_ids"`
}
