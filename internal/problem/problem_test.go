package problem

import (
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/status"
)

// remediesFor has every remedy that is a command with a name in it.
func remediesFor(name string) (remedies []string) {
	guest := Guest{name, name, name}
	for _, p := range []status.HostProblem{
		Protocols(name, nil), Stranded(name), OwnedByOVN(name), Clash(name, "table", 1, "first-table", 0, false), TableMiss(name),
		Telemetry(name, name, "sFlow"), TableFull(name, 0), guest.NoEntriesAtAnyLimit(), guest.UnaskedAnswers(), guest.Fragments(),
		WrongCertificate("hv1", name), InBand(name), NoBridge(name), BadEnrolment(name, name), BadRole(name, name, name, "guest"),
		PatchGuest(name, name), UnmarkedNIC(name, name), IgnoredVM(name, name), TooManyGuests(name, name, 1), TunnelTag(name, name),
		NoUplink(name, name, name), QueueNumber(name, 1), QueuesMissing(name, name),
		QueuesNotPhysical(name, name).On(name, name), QueuesForeign(name).On(name, name), QueuesBadRate(name, name).On(name, name),
		QueuesUnknownRate(name).On(name, name), QueuesTooFast(name, 1).On(name, name),
	} {
		remedies = append(remedies, p.Remedy)
	}
	return remedies
}

// wordsOf has a shell run each remedy, with commands that only show their arguments and input.
func wordsOf(t *testing.T, remedies []string) []string {
	t.Helper()
	const script = `show() { printf '<%s>' "$@"; }
		ovs-vsctl() { show "$@"; }; ovs-ofctl() { show "$@"; }; smallfirst() { show "$@"; }; install() { read -rd '' input; show "$input"; }
		PATH=; for remedy; do eval "$remedy" 2>&1; printf '\0'; done`
	shell := exec.CommandContext(t.Context(), "bash", append([]string{"-c", script, "bash"}, remedies...)...)
	shell.Dir = t.TempDir()
	output, err := shell.Output()
	words := strings.Split(strings.TrimSuffix(string(output), "\x00"), "\x00")
	if err != nil || len(words) != len(remedies) {
		t.Fatalf("%v: %q", err, output)
	}
	return words
}

func TestNameStaysOneWordInEveryRemedy(t *testing.T) {
	const plain = "NAME"
	want := wordsOf(t, remediesFor(plain))
	for _, name := range []string{"two words", "it's", `a"b\`, "$(show x)`show y`$HOME", "a;show x|show y&", "{a,b}*", "~", "a\nb", "#", "%s"} {
		remedies := remediesFor(name)
		for i, got := range wordsOf(t, remedies) {
			if !strings.Contains(want[i], plain) || got != strings.ReplaceAll(want[i], plain, name) {
				t.Errorf("%s ran with %q", remedies[i], got)
			}
		}
	}
}

func TestRemedyForADuplicateHoldsNothingThatTheHostChose(t *testing.T) {
	address := netip.MustParseAddr("192.0.2.1")
	if p := DuplicateName("chosen", address, address); strings.Contains(p.Remedy, "chosen") || !strings.Contains(p.Message, "chosen") {
		t.Errorf("got %+v", p)
	}
}
