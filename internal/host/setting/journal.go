package setting

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/smallfirst/smallfirst/internal/textfile"
)

const (
	journalVersion = 1
	journalName    = "journal.json"
	maxJournalSize = 64 << 20
)

// Journal is the record, in a state directory, of what we changed.
type Journal struct {
	// Flags are the options of the last apply, kept for a later status.
	Flags map[string][]string

	dir     string
	scope   scope
	entries []*entry // in the order of first change
	byKnob  map[Knob]*entry
	saved   []byte
	lock    *os.File
}

type document struct {
	Version int `json:"version"`
	scope
	Flags   map[string][]string `json:"flags,omitempty"`
	Entries []*entry            `json:"entries"`
}

// scope is the boot and namespace in which a journal's thread and interface numbers are valid.
type scope struct {
	Boot      string `json:"boot"`
	Namespace string `json:"network_namespace"`
}

type entry struct {
	Target  string          `json:"target"`
	Setting string          `json:"setting"`
	Kind    string          `json:"kind"`
	Address json.RawMessage `json:"knob"`
	Old     Value           `json:"old"`
	// Written holds our value and, while that is being changed, the one before.
	Written []string `json:"written"`
	// Restoring is saved before a restore, so that a value left half restored by a crash counts as ours.
	Restoring bool   `json:"restoring,omitempty"`
	Error     string `json:"error,omitempty"`

	knob Knob
}

// holds reports whether the knob's present value is our doing.
func (e *entry) holds(present Value) bool {
	return e != nil && (present.Ours || e.Restoring || slices.Contains(e.Written, present.Text))
}

// Read loads the journal for looking only. A directory without one gives an
// empty journal.
func Read(dir string, kinds []Kind) (*Journal, error) {
	here, err := currentScope()
	if err != nil {
		return nil, err
	}
	j := &Journal{dir: dir, scope: here, byKnob: map[Knob]*entry{}}
	text, err := textfile.Read(j.path(), maxJournalSize)
	if errors.Is(err, fs.ErrNotExist) {
		return j, nil
	}
	if err != nil {
		return nil, err
	}
	if err := j.decode(text, kinds); err != nil {
		return nil, fmt.Errorf("%s: %w", j.path(), err)
	}
	return j, nil
}

// Open loads the journal for changing, and keeps other processes from doing
// the same until Close.
func Open(dir string, kinds []Kind) (*Journal, error) {
	lock, err := takeLock(dir)
	if err != nil {
		return nil, err
	}
	j, err := Read(dir, kinds)
	if err != nil {
		lock.Close()
		return nil, err
	}
	j.lock = lock
	return j, nil
}

// Close releases a journal that came from Open.
func (j *Journal) Close() error { return j.lock.Close() }

// Old returns the value on record for a knob, if there is one.
func (j *Journal) Old(knob Knob) (Value, bool) {
	if e := j.byKnob[knob]; e != nil {
		return e.Old, true
	}
	return Value{}, false
}

func (j *Journal) path() string { return filepath.Join(j.dir, journalName) }

func currentScope() (scope, error) {
	boot, err := ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return scope{}, fmt.Errorf("boot_id in /proc: %w", err)
	}
	namespace, err := os.Readlink("/proc/thread-self/ns/net")
	return scope{boot.Text, namespace}, err
}

func (j *Journal) decode(text []byte, kinds []Kind) error {
	var doc document
	err := json.Unmarshal(text, &doc)
	switch {
	case doc.Version > journalVersion:
		return fmt.Errorf("has format version %d, and this release reads %d; use the release that wrote it", doc.Version, journalVersion)
	case err != nil:
		return fmt.Errorf("is damaged (%w); remove it to give up the old values", err)
	case doc.Version < 1 || doc.Boot == "" || slices.Contains(doc.Entries, nil):
		return errors.New("is not a journal of smallfirst-host")
	}
	j.Flags, j.saved = doc.Flags, text
	if doc.Boot != j.scope.Boot || len(doc.Entries) == 0 {
		return nil // a reboot undoes every setting
	}
	if doc.Namespace != j.scope.Namespace {
		return fmt.Errorf("belongs to network namespace %s; give each namespace its own --state-dir, or remove the file if that one is gone", doc.Namespace)
	}
	for _, e := range doc.Entries {
		i := slices.IndexFunc(kinds, func(k Kind) bool { return k.name == e.Kind })
		if i < 0 {
			return fmt.Errorf("has a setting of the unknown kind %q; use the release that wrote it", e.Kind)
		}
		if e.knob, err = kinds[i].decode(e.Address); err != nil {
			return fmt.Errorf("%s of %s: %w", e.Setting, e.Target, err)
		}
		j.add(e)
	}
	return nil
}

func (j *Journal) add(e *entry) {
	j.entries = append(j.entries, e)
	j.byKnob[e.knob] = e
}

func (j *Journal) forget(e *entry) { delete(j.byKnob, e.knob) }

// save replaces the file in one step, if there is anything new to say.
func (j *Journal) save() error {
	j.entries = slices.DeleteFunc(j.entries, func(e *entry) bool { return j.byKnob[e.knob] != e })
	text, err := json.Marshal(document{journalVersion, j.scope, j.Flags, j.entries})
	if err != nil || bytes.Equal(text, j.saved) {
		return err
	}
	// The directory is not synced: a rename is lost only with the power, and
	// the settings go with it.
	file, err := os.Create(j.path() + ".new")
	if err == nil {
		_, err = file.Write(text)
		err = errors.Join(err, file.Sync(), file.Close())
	}
	if err == nil {
		err = os.Rename(file.Name(), j.path())
	}
	if err != nil {
		return fmt.Errorf("recording the old values: %w", err)
	}
	j.saved = text
	return nil
}
