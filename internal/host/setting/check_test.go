package setting

import (
	"os"
	"slices"
	"strings"
	"testing"
)

func checking(settings ...Setting) func(*Journal) ([]Result, error) {
	return func(j *Journal) ([]Result, error) { return j.Check(settings), nil }
}

func TestCheckFindsDriftAndChangesNothing(t *testing.T) {
	f := newFixture(t)
	f.expect(checking(f.knob.wanting("a")), Differs, "old")
	f.expect(apply(f.knob.wanting("a")), Applied, "a")
	f.expect(checking(f.knob.wanting("a")), InPlace, "a")
	f.expect(checking(), Differs, "a")
	f.set("theirs")
	f.expect(checking(), "", "theirs")
}

func TestAKnobThatSomeoneTakesOverIsForgotten(t *testing.T) {
	f := newFixture(t)
	f.expect(apply(f.knob.wanting("a")), Applied, "a")
	f.set("theirs")
	f.expect(apply(Setting{Knob: f.knob, Reason: "not ours"}), Unavailable, "theirs")
	f.set("a")
	f.expect(restore, "", "a")
}

func TestAKnobThatVanishesIsNoFailure(t *testing.T) {
	f := newFixture(t)
	f.expect(apply(f.knob.wanting("a")), Applied, "a")
	f.check(os.Remove(f.knob.Path))
	f.expect(apply(f.knob.wanting("a")), "", "")
	f.expect(restore, "", "")
}

func TestOneWriterAtATime(t *testing.T) {
	f := newFixture(t)
	writer, err := Open(f.dir, fakeKinds)
	f.check(err)
	reader, err := Read(f.dir, fakeKinds)
	f.check(err)
	if _, err := Open(f.dir, fakeKinds); err == nil || !strings.Contains(err.Error(), "another smallfirst-host") || !reader.InUse() {
		t.Errorf("a second writer got %v; in use = %v", err, reader.InUse())
	}
	if f.check(writer.Close()); reader.InUse() {
		t.Error("the journal is still in use")
	}
}

func TestCondenseJoinsOnlyWhatDiffersInItsNumber(t *testing.T) {
	zone := func(name string, state State) Result { return Result{Setting: name, State: state} }
	got := Condense([]Result{zone("zone 9", InPlace), zone("zone 10", InPlace), zone("zone 11", InPlace), zone("zone 12", Failed)})
	if want := []Result{zone("zone 9 and 2 more", InPlace), zone("zone 12", Failed)}; !slices.Equal(got, want) {
		t.Errorf("got %+v", got)
	}
}
