package lastpolicy

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/smallfirst/smallfirst/internal/textfile"
	"github.com/smallfirst/smallfirst/policy"
)

const (
	fileName    = "policy.json"
	fileVersion = 1
	maxFileSize = 16 << 20
)

// Record is what the file holds. That it exists at all means that an agent may have changed the host.
type Record struct {
	// Policy is nil until a controller has answered.
	Policy *Policy
	// SystemID is Open vSwitch's name for the host, for a start at which its database is not up yet.
	SystemID string
	// QueueRows is set before the agent writes a row into that database, until they are all gone.
	QueueRows bool
}

// The file has types of its own, so that no change to a plan can change its format.
type document struct {
	Version   int           `json:"version"`
	SystemID  string        `json:"system_id,omitempty"`
	QueueRows bool          `json:"queue_rows,omitempty"`
	Policy    *storedPolicy `json:"policy,omitempty"`
}

type storedPolicy struct {
	Revision     int64         `json:"revision"`
	Mode         policy.Mode   `json:"mode"`
	SmallDSCP    uint8         `json:"small_dscp"`
	LargeDSCP    uint8         `json:"large_dscp"`
	UplinkQueues bool          `json:"uplink_queues"`
	MaxPairs     int           `json:"max_pairs"`
	Limits       storedLimits  `json:"limits"`
	Guests       []storedGuest `json:"guests"`
}

type storedGuest struct {
	VMID   string       `json:"vm_id,omitempty"`
	PortID string       `json:"iface_id,omitempty"`
	Port   string       `json:"port,omitempty"`
	VM     string       `json:"vm"`
	Tenant string       `json:"tenant,omitempty"`
	Limits storedLimits `json:"limits"`
}

type storedLimits struct {
	Rate        int64        `json:"rate_bps"`
	Burst       int64        `json:"burst_bytes"`
	SourceRate  int64        `json:"source_rate_bps"`
	SourceBurst int64        `json:"source_burst_bytes"`
	Recheck     int64        `json:"recheck_ms"`
	Idle        int64        `json:"idle_ms"`
	Pin         policy.Class `json:"pin,omitempty"`
	Override    string       `json:"override,omitempty"`
}

func storeLimits(t policy.Thresholds) storedLimits {
	return storedLimits{
		int64(t.Rate), int64(t.Burst), int64(t.SourceRate), int64(t.SourceBurst), t.Recheck.Milliseconds(), t.Idle.Milliseconds(), t.Pin, t.Override,
	}
}

func (s *storedPolicy) thresholds(l storedLimits) (policy.Thresholds, error) {
	t := policy.Thresholds{
		Mode: s.Mode, SmallDSCP: s.SmallDSCP, LargeDSCP: s.LargeDSCP, UplinkQueues: s.UplinkQueues,
		Rate: policy.Rate(l.Rate), Burst: policy.Size(l.Burst), SourceRate: policy.Rate(l.SourceRate), SourceBurst: policy.Size(l.SourceBurst),
		Recheck: time.Duration(l.Recheck) * time.Millisecond, Idle: time.Duration(l.Idle) * time.Millisecond, Pin: l.Pin, Override: l.Override,
	}
	if l.SourceRate <= 0 || l.SourceBurst <= 0 || l.Pin != "" && l.Pin != policy.Small && l.Pin != policy.Large {
		return t, errors.New("a ceiling or a pin is invalid")
	}
	limits := policy.Limits{Rate: t.Rate, Burst: t.Burst, Recheck: policy.Millis(l.Recheck), Idle: policy.Millis(l.Idle)}
	return t, policy.Policy{Mode: s.Mode, SmallDSCP: s.SmallDSCP, LargeDSCP: s.LargeDSCP, Limits: limits}.Validate()
}

func (s *storedPolicy) policy() (*Policy, error) {
	host, err := s.thresholds(s.Limits)
	if s.MaxPairs < 0 {
		err = errors.New("max_pairs is negative")
	}
	var guests []guest
	for _, g := range s.Guests {
		limits, invalid := s.thresholds(g.Limits)
		guests, err = append(guests, guest{key{g.VMID, g.PortID, g.Port}, g.VM, g.Tenant, limits}), cmp.Or(err, invalid)
	}
	return newPolicy(s.Revision, s.MaxPairs, host, guests), err
}

func (p *Policy) stored() *storedPolicy {
	if p == nil {
		return nil
	}
	s := &storedPolicy{p.revision, p.host.Mode, p.host.SmallDSCP, p.host.LargeDSCP, p.host.UplinkQueues, p.maxPairs, storeLimits(p.host), []storedGuest{}}
	for _, g := range p.guests {
		s.Guests = append(s.Guests, storedGuest{g.vmID, g.portID, g.port, g.vm, g.tenant, storeLimits(g.limits)})
	}
	return s
}

// Path is that of the file in a state directory.
func Path(dir string) string { return filepath.Join(dir, fileName) }

// Load fails with fs.ErrNotExist where no agent has run.
func Load(dir string) (Record, error) {
	text, err := textfile.Read(Path(dir), maxFileSize)
	if err != nil {
		return Record{}, err
	}
	record, err := decode(text)
	if err != nil {
		return Record{}, fmt.Errorf("%s %w", Path(dir), err)
	}
	return record, nil
}

func decode(text []byte) (Record, error) {
	var doc document
	err := json.Unmarshal(text, &doc)
	record := Record{SystemID: doc.SystemID, QueueRows: doc.QueueRows}
	if err == nil && doc.Policy != nil {
		record.Policy, err = doc.Policy.policy()
	}
	switch {
	case doc.Version > fileVersion:
		return Record{}, fmt.Errorf("has format version %d, and this release reads %d", doc.Version, fileVersion)
	case err != nil:
		return Record{}, fmt.Errorf("is damaged (%w)", err)
	case doc.Version < 1:
		return Record{}, errors.New("is not a policy file of smallfirst-host")
	}
	return record, nil
}

// Save replaces the file in one step, which a loss of power does not undo.
func (r Record) Save(dir string) error {
	text, err := json.Marshal(document{fileVersion, r.SystemID, r.QueueRows, r.Policy.stored()})
	if err != nil {
		return err
	}
	file, err := os.OpenFile(Path(dir)+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(append(text, '\n'))
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), Path(dir)); err != nil {
		return err
	}
	directory, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(directory.Sync(), directory.Close())
}

// Remove deletes the file, if there is one.
func Remove(dir string) error {
	for _, path := range []string{Path(dir) + ".new", Path(dir)} {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
