package spec

import "github.com/smallfirst/smallfirst/policy"

// SwitchConfig is what an operator says about a switch.
type SwitchConfig struct {
	Driver string `json:"driver"`
	// Address is HOST:PORT for gNMI, and tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH for OVSDB.
	Address     string            `json:"address,omitempty"`
	Ports       []SwitchPort      `json:"ports"`
	Credentials SwitchCredentials `json:"credentials,omitzero"`
	// Insecure speaks gNMI without TLS. SkipVerify uses TLS, but accepts any certificate.
	Insecure   bool `json:"insecure,omitempty"`
	SkipVerify bool `json:"skip_verify,omitempty"`
	// ServerName is the name in the switch's certificate, where that is not the address's host.
	ServerName string `json:"server_name,omitempty"`

	// Vendor and Queues are for the openconfig driver.
	Vendor string       `json:"vendor,omitempty"`
	Queues SwitchQueues `json:"queues,omitzero"`

	// LinkRate and OpenFlowPort are for the ovsdb driver. LinkRate overrides the ports' own speed.
	LinkRate     policy.Rate `json:"link_rate_bps,omitempty"`
	OpenFlowPort int         `json:"openflow_port,omitempty"`
}

// SwitchPort is a port that sends small packets first.
type SwitchPort struct {
	Name string `json:"name"`
	// Trust honours the tag of the packets that come in by this port.
	Trust bool `json:"trust"`
	// LinkRate overrides the switch's.
	LinkRate policy.Rate `json:"link_rate_bps,omitempty"`
}

// SwitchCredentials hold no secret. Each field but Username is a reference, file:NAME or env:NAME,
// that the controller resolves whenever it connects.
type SwitchCredentials struct {
	Username string `json:"username,omitempty"`
	Password string `json:"password_ref,omitempty"`
	CA       string `json:"ca_ref,omitempty"`
	Cert     string `json:"cert_ref,omitempty"`
	Key      string `json:"key_ref,omitempty"`
}

// SwitchQueues name a device's queues, where the vendor's usual names will not do.
type SwitchQueues struct {
	Control string `json:"control,omitempty"`
	Small   string `json:"small,omitempty"`
	Large   string `json:"large,omitempty"`
}
