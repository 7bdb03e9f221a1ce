package setting

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// fakeKnob is a file, so that it outlasts a journal as a kernel's setting does.
type fakeKnob struct {
	Path string `json:"path"`
}

func (fakeKnob) Kind() string              { return "fake" }
func (k fakeKnob) Read() (Value, error)    { return ReadFile(k.Path) }
func (k fakeKnob) Restore(old Value) error { return WriteFile(k.Path, old.Text) }

func (k fakeKnob) wanting(text string) Setting {
	return Setting{Target: k.Path, Knob: k, Want: text, Write: func() error { return WriteFile(k.Path, text) }}
}

var fakeKinds = []Kind{KindOf(fakeKnob{})}

type fixture struct {
	*testing.T
	dir  string
	knob fakeKnob
}

func newFixture(t *testing.T) fixture {
	f := fixture{t, t.TempDir(), fakeKnob{filepath.Join(t.TempDir(), "knob")}}
	f.set("old")
	return f
}

func (f fixture) check(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f fixture) set(text string) { f.check(os.WriteFile(f.knob.Path, []byte(text), 0o600)) }

// expect runs one command, as a process of its own would, and checks the first
// result's state and the knob's value afterwards.
func (f fixture) expect(command func(*Journal) ([]Result, error), state State, value string) {
	f.Helper()
	journal, err := Open(f.dir, fakeKinds)
	f.check(err)
	defer journal.Close()
	results, err := command(journal)
	f.check(err)
	now, _ := f.knob.Read()
	if first := append(results, Result{})[0]; first.State != state || now.Text != value {
		f.Fatalf("got %+v and the value %q; want %q and %q", results, now.Text, state, value)
	}
}

func apply(settings ...Setting) func(*Journal) ([]Result, error) {
	return func(j *Journal) ([]Result, error) { return j.Apply(settings) }
}

var restore = (*Journal).Restore

func TestTheFirstOldValueOutlastsLaterApplies(t *testing.T) {
	f := newFixture(t)
	f.expect(apply(f.knob.wanting("a")), Applied, "a")
	f.expect(apply(f.knob.wanting("a")), InPlace, "a")
	f.expect(apply(f.knob.wanting("b")), Applied, "b")
	f.expect(restore, Restored, "old")
	f.expect(restore, "", "old")
}

func TestSomeoneElsesChange(t *testing.T) {
	f := newFixture(t)
	f.expect(apply(f.knob.wanting("a")), Applied, "a")
	f.set("theirs")
	f.expect(restore, LeftAlone, "theirs")

	f.expect(apply(f.knob.wanting("a")), Applied, "a")
	f.set("newer")
	f.expect(apply(f.knob.wanting("a")), Applied, "a")
	f.expect(restore, Restored, "newer")
}

func TestAValueThatWinsARaceIsNotTakenForOurs(t *testing.T) {
	f := newFixture(t)
	overtaken := f.knob.wanting("a")
	overtaken.Write = func() error { return WriteFile(f.knob.Path, "theirs") }
	f.expect(apply(overtaken), Failed, "theirs")
	f.expect(restore, LeftAlone, "theirs")
}

func TestNothingIsPrunedUntilAllIsKnown(t *testing.T) {
	f := newFixture(t)
	f.expect(apply(f.knob.wanting("a")), Applied, "a")
	f.expect(apply(Setting{Err: errors.New("no database")}), Failed, "a")
	f.expect(apply(), Restored, "old")
}

func TestNothingChangesUnlessItIsOnRecord(t *testing.T) {
	f := newFixture(t)
	f.check(os.Mkdir(filepath.Join(f.dir, journalName+".new"), 0o700))
	f.expect(func(j *Journal) ([]Result, error) {
		if _, err := j.Apply([]Setting{f.knob.wanting("a")}); err == nil {
			t.Error("Apply succeeded without a journal")
		}
		return nil, nil
	}, "", "old")
}

func TestARebootVoidsTheJournal(t *testing.T) {
	f := newFixture(t)
	f.expect(func(j *Journal) ([]Result, error) {
		j.scope.Boot = "an earlier one"
		return j.Apply([]Setting{f.knob.wanting("a")})
	}, Applied, "a")
	f.expect(restore, "", "a")
}

func TestUnreadableJournalsNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		`{"version": 2, "entries": 7}`: "format version 2",
		`{"version": 1, "entr`:         "is damaged",
		`{"a": 1}`:                     "not a journal",
	} {
		if err := new(Journal).decode([]byte(text), fakeKinds); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzJournal(f *testing.F) {
	f.Add(`{"version":1,"boot":"b","entries":[{"kind":"fake","knob":{"path":"p"},"old":{"text":"1"},"written":["2"]}]}`)
	f.Add(`{"version":1,"boot":"b","entries":[null]}`)
	f.Fuzz(func(t *testing.T, text string) {
		j := &Journal{scope: scope{Boot: "b"}, byKnob: map[Knob]*entry{}}
		if j.decode([]byte(text), fakeKinds) != nil {
			return
		}
		for _, e := range j.entries {
			if _, ok := j.Old(e.knob); !ok {
				t.Errorf("%+v cannot be found", e)
			}
		}
	})
}
