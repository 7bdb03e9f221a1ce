package meter

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/ofctl"
	"github.com/smallfirst/smallfirst/policy"
)

const recheck = 100 * time.Millisecond

var guestMAC = MAC{2, 0, 0, 0, 0, 1}

// busyBridge has one guest with pairs to so many destinations, all small.
func busyBridge(t *testing.T, split bool, pairs int) (*fakeSwitch, *Bridge) {
	fake := newFakeSwitch(t, split)
	b, _ := fake.start(DefaultLayout(), testConfig(testGuest(1)))
	for i := range pairs {
		b.Notice(epoch0, report(b, 1, guestMAC, netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + i)}), 0))
	}
	fake.sync(b)
	return fake, b
}

func TestPairIsLargeUntilOneRecheckPassesWithoutDrops(t *testing.T) {
	singleAndSplit(t, func(t *testing.T, split bool) {
		_, b := busyBridge(t, split, 1)
		dry := report(b, 1, guestMAC, someAddresses[0], flagDry)
		b.Notice(epoch0, dry)
		for i, step := range []struct {
			drops uint64
			want  policy.Class
		}{{5, policy.Large}, {5, policy.Large}, {9, policy.Large}, {9, policy.Small}} {
			now := epoch0.Add(time.Duration(i) * recheck)
			if early := b.Due(now.Add(-recheck / 2)); len(early) > 0 || b.NextRecheck() != now {
				t.Fatalf("re-check %d is due at %v, not %v", i, b.NextRecheck(), now)
			}
			due := b.Due(now)
			b.Recheck(now, due, []ofctl.MeterStats{{ID: due[0], DroppedPackets: step.drops}})
			if got := b.Pairs()[0].Class; got != step.want {
				t.Fatalf("after re-check %d the pair is %s, not %s", i, got, step.want)
			}
		}
		if b.Notice(epoch0, dry); b.Pairs()[0].Class != policy.Small || !b.NextRecheck().IsZero() {
			t.Error("a report from the last epoch counted in this one")
		}
	})
}

func TestReportThatTheMeterDeniesOnlyFreesTheConnections(t *testing.T) {
	singleAndSplit(t, func(t *testing.T, split bool) {
		_, b := busyBridge(t, split, 1)
		p := b.byPort[1].byAddress[someAddresses[0]]
		b.Notice(epoch0, report(b, 1, guestMAC, someAddresses[0], flagDry))
		for epoch, now := range []time.Time{epoch0, epoch0.Add(recheck)} {
			due := b.Due(now)
			if b.Recheck(now, due, []ofctl.MeterStats{{ID: due[0]}}); p.large || int(p.epoch) != epoch {
				t.Fatalf("after reading %d the pair is %+v", epoch, p.pairState)
			}
		}
		if !b.NextRecheck().IsZero() {
			t.Error("the pair is still watched")
		}
	})
}

func TestPacketsWithoutAVerdictMakeAPairLargeOnlyIfTheyAreBulk(t *testing.T) {
	singleAndSplit(t, func(t *testing.T, split bool) {
		for drops, want := range []policy.Class{policy.Small, policy.Large} {
			_, b := busyBridge(t, split, 1)
			b.Notice(epoch0, report(b, 1, guestMAC, someAddresses[0], 0))
			due := b.Due(epoch0.Add(recheck))
			b.Recheck(epoch0.Add(recheck), due, []ofctl.MeterStats{{ID: due[0], DroppedPackets: uint64(drops)}})
			if got := b.Pairs()[0].Class; got != want {
				t.Errorf("with %d drops the pair is %s, not %s", drops, got, want)
			}
		}
	})
}

func TestOnlyLargePairsAreRead(t *testing.T) {
	singleAndSplit(t, func(t *testing.T, split bool) {
		_, b := busyBridge(t, split, 200)
		b.Notice(epoch0, report(b, 1, guestMAC, someAddresses[1], flagDry))
		if due := b.Due(epoch0.Add(time.Hour)); len(due) != 1 {
			t.Errorf("%d meters are due, for one large pair", len(due))
		}
	})
}

func TestRestartChangesNothing(t *testing.T) {
	singleAndSplit(t, func(t *testing.T, split bool) {
		fake, b := busyBridge(t, split, 3)
		for _, addr := range someAddresses[:2] {
			b.Notice(epoch0, report(b, 1, guestMAC, addr, flagDry))
		}
		first, second := b.meterID(b.byPort[1].byAddress[someAddresses[0]].slot), b.meterID(b.byPort[1].byAddress[someAddresses[1]].slot)
		b.Recheck(epoch0, []uint32{first, second}, []ofctl.MeterStats{{ID: first}, {ID: second, DroppedPackets: 1}})
		b.Recheck(epoch0.Add(recheck), []uint32{first}, []ofctl.MeterStats{{ID: first}})
		fake.sync(b)

		fake.changes = 0
		next, _ := fake.start(DefaultLayout(), testConfig(testGuest(1)))
		if fake.changes != 0 || next.Guests()[1] != (GuestStatus{Pairs: 3, LargePairs: 1}) {
			t.Errorf("the restart made %d changes, and found %+v", fake.changes, next.Guests())
		}
	})
}

func TestNewRateTouchesMetersAlone(t *testing.T) {
	singleAndSplit(t, func(t *testing.T, split bool) {
		fake, b := busyBridge(t, split, 5)
		flows, faster := fake.flows(), testGuest(1)
		faster.Limits.Rate = 500*policy.Kbit + 400
		fake.changes = 0
		b.Configure(testConfig(faster))
		fake.sync(b)
		if m := fake.metered.meters[b.Pairs()[0].Meter.ID]; m.Rate != 500 || m.Burst != 240 {
			t.Errorf("the meter is %+v", m)
		}
		if fake.changes != 5+1 || !maps.Equal(flows, fake.flows()) {
			t.Errorf("%d changes for five pairs and the shared bucket", fake.changes)
		}
	})
}

func TestSilenceCannotEarnMoreThanTheRate(t *testing.T) {
	limits := testGuest(1).Limits
	limits.Rate, limits.Burst, limits.Idle = 80*policy.Kbit, policy.MB, time.Second
	if got := idleSeconds(limits); got != 200 {
		t.Errorf("a pair is forgotten after %d s; two bursts take 200", got)
	}
}

func TestForgedMACsAreBounded(t *testing.T) {
	singleAndSplit(t, func(t *testing.T, split bool) {
		_, b := busyBridge(t, split, 1)
		for i := range byte(100) {
			b.Notice(epoch0, report(b, 1, MAC{2, 1, 1, 1, 1, i}, someAddresses[0], 0))
		}
		if macs := b.guests[1].macs(); len(macs) != maxLearnedMACs || macs[0] != guestMAC {
			t.Errorf("the guest has %v", macs)
		}
	})
}

func TestOwnerDisplacesStaleClaimsOnItsMAC(t *testing.T) {
	singleAndSplit(t, func(t *testing.T, split bool) {
		const owner = maxClaimsPerMAC + 1
		fake := newFakeSwitch(t, split)
		b, _ := fake.start(DefaultLayout(), testConfig(testGuest(1), testGuest(2), testGuest(3), testGuest(owner)))
		claim := func(second int, port uint32) (claimants []int) {
			b.Notice(epoch0.Add(time.Duration(second)*time.Second), report(b, port, guestMAC, someAddresses[0], 0))
			fake.sync(b)
			for _, f := range fake.flows() {
				if mac, _ := f.Match.EthDst(); mac == guestMAC {
					for _, flags := range f.Uses().Loads[b.pipeline.flags()] {
						if g := b.guestInZone(flags); g != nil {
							claimants = append(claimants, g.Number)
						}
					}
				}
			}
			return claimants
		}
		claim(0, 2)
		claim(1, 1)
		claim(2, 3)
		if got := claim(3, owner); !slices.Equal(got, []int{1, 3, owner}) {
			t.Errorf("guests %v see what is sent to the address; want the owner in place of the oldest claim", got)
		}
		if got := claim(4, 2); !slices.Equal(got, []int{1, 3, owner}) {
			t.Errorf("a forger that came straight back changed the claims to %v", got)
		}
	})
}

func TestOrphansAreRemovedAndOthersMetersAreNot(t *testing.T) {
	layout := DefaultLayout()
	inRange := ofctl.Meter{ID: layout.meterID(firstPairSlot + 77), Rate: 1, Burst: 1}

	fake, _ := busyBridge(t, false, 1)
	fake.enrolled.meters[inRange.ID] = inRange
	clear(fake.enrolled.flows)
	if _, findings := fake.start(layout, testConfig(testGuest(1))); len(findings.Clashes) > 0 || fake.enrolled.meters[inRange.ID] == inRange {
		t.Errorf("an orphan beside our claim stayed: %+v", findings)
	}

	fake = newFakeSwitch(t, false)
	fake.enrolled.meters[inRange.ID] = inRange
	_, findings := fake.start(layout, testConfig(testGuest(1)))
	if !slices.Equal(findings.Clashes, []Clash{{"meter", inRange.ID, "first-meter"}}) || fake.changes != 0 {
		t.Errorf("someone else's meter gave %+v and %d changes", findings, fake.changes)
	}
}

func TestMeterThatAnotherFlowNamesStaysUntilThatFlowGoes(t *testing.T) {
	fake, b := busyBridge(t, false, 1)
	theirs := ofctl.Flow{Table: 1, Do: ofctl.Apply(ofctl.Metered(b.Pairs()[0].Meter.ID))}
	fake.enrolled.flows[theirs.Key()] = theirs
	b.Survey(epoch0, fake.contents())
	b.Configure(Config{})
	if fake.sync(b); len(fake.enrolled.flows) != 1 || len(fake.enrolled.meters) != 1 {
		t.Fatalf("%d flows and %d meters are left; want theirs, and the one that it names", len(fake.enrolled.flows), len(fake.enrolled.meters))
	}
	clear(fake.enrolled.flows)
	findings := b.Survey(epoch0, fake.contents())
	if fake.sync(b); len(findings.Clashes)+len(fake.enrolled.meters) > 0 {
		t.Errorf("got %v and %v", findings.Clashes, fake.enrolled.meters)
	}
}

func TestLayoutErrorsNameTheSetting(t *testing.T) {
	for setting, spoil := range map[string]func(*Layout){
		"first-table":          func(l *Layout) { l.FirstTable = 238 },
		"first-register":       func(l *Layout) { l.FirstRegister = 13 },
		"first-meter":          func(l *Layout) { l.FirstMeter = 0 },
		"first-zone":           func(l *Layout) { l.FirstZone = 61442 },
		"cookie":               func(l *Layout) { l.Cookie = 0 },
		"max-pairs-per-source": func(l *Layout) { l.MaxPairsPerSource = 0 },
		"zone-limit":           func(l *Layout) { l.ZoneLimit = 3 },
	} {
		layout := DefaultLayout()
		if spoil(&layout); layout.Validate() == nil || !strings.HasPrefix(layout.Validate().Error(), setting) {
			t.Errorf("a bad %s gave %v", setting, layout.Validate())
		}
	}
	if err := DefaultLayout().Validate(); err != nil {
		t.Error(err)
	}
}

func FuzzParseFrame(f *testing.F) {
	f.Add(frameTo(guestMAC, someAddresses[0]))
	f.Add(frameTo(guestMAC, someAddresses[3]))
	f.Fuzz(func(t *testing.T, frame []byte) {
		source, addr, ok := parseFrame(frame)
		if !ok {
			return
		}
		tagged := slices.Concat(frame[:12], []byte{0x81, 0x00, 0, 5}, frame[12:])
		if again, same, _ := parseFrame(tagged); again != source || same != addr || !addr.IsValid() {
			t.Errorf("a VLAN tag turned %v into %v", addr, same)
		}
	})
}
