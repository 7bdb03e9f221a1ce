package txqueue

import (
	"fmt"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"

	"github.com/smallfirst/smallfirst/policy"
)

// fakeLink records the changes made to it, and always reads as its root.
type fakeLink struct {
	root    qdisc
	changes []string
}

func (f *fakeLink) record(verb string, q qdisc) error {
	f.changes = append(f.changes, fmt.Sprintf("%s %s %x:", verb, q.Kind, q.Handle>>16))
	return nil
}

func (f *fakeLink) tree() (qdisc, error)     { return f.root, nil }
func (f *fakeLink) put(q qdisc) error        { return f.record("put", q) }
func (f *fakeLink) putClasses(q qdisc) error { return f.record("classes", q) }
func (f *fakeLink) remove(q qdisc) error     { return f.record("remove", q) }

func ourTree(classes twoClasses, frame policy.Size) qdisc {
	leaves := leafPlan{kernel{tbf: true}, SegmentAlways, policy.Gbit, frame, false}
	return htb(handleHTB, atRoot, classes, leaves.leaf(handleHTB, handleHTB, largeMinor), leaves.leaf(handleHTB, handleHTB, smallMinor))
}

// Replacing a qdisc loses the packets in it.
func TestConvergeChangesOnlyWhatDiffers(t *testing.T) {
	classes := twoClasses{policy.Gbit, false, 46}
	for name, c := range map[string]struct {
		have qdisc
		want []string
	}{
		"a default":    {qdisc{Kind: "pfifo_fast"}, []string{"put htb 5f20:", "classes htb 5f20:", "put tbf 5f24:", "put tbf 5f2a:"}},
		"the same":     {ourTree(classes, 1522), nil},
		"another DSCP": {ourTree(twoClasses{policy.Gbit, false, 34}, 1522), []string{"classes htb 5f20:"}},
		"another MTU":  {ourTree(classes, 9022), []string{"put tbf 5f24:", "put tbf 5f2a:"}},
	} {
		var link fakeLink
		if err := converge(&link, c.have, ourTree(classes, 1522)); err != nil || !slices.Equal(link.changes, c.want) {
			t.Errorf("%s: got %q, %v; want %q", name, link.changes, err, c.want)
		}
	}
}

func TestRestoreRebuildsWhatTheKernelDoesNot(t *testing.T) {
	fifo := qdisc{Kind: "pfifo_fast"}
	mq := func(first qdisc) qdisc {
		first.Parent = 7<<16 | 1
		return qdisc{Kind: "mq", Handle: 7 << 16, Children: []qdisc{first, {Kind: "pfifo_fast", Parent: 7<<16 | 2}}}
	}
	for name, c := range map[string]struct {
		old, kernelGives qdisc
		want             []string
	}{
		"the default":        {fifo, fifo, []string{"remove htb 5f20:"}},
		"an earlier default": {fifo, qdisc{Kind: "fq"}, []string{"remove htb 5f20:", "put pfifo_fast 5e00:"}},
		"an operator's mq":   {mq(qdisc{Kind: "bfifo", Handle: 8 << 16}), mq(fifo), []string{"put mq 7:", "put bfifo 8:"}},
	} {
		link := fakeLink{root: c.kernelGives}
		if err := restoreTree(&link, ourTree(twoClasses{}, 1522), c.old); err != nil || !slices.Equal(link.changes, c.want) {
			t.Errorf("%s: got %q, %v; want %q", name, link.changes, err, c.want)
		}
	}
}

func TestCoDelsTimesAreRoundedUpForARestore(t *testing.T) {
	options := func(target uint32) []byte {
		return slices.Concat(number(nl.TCA_FQ_CODEL_TARGET, target), number(nl.TCA_FQ_CODEL_LIMIT, 10240))
	}
	if got := (qdisc{Kind: "fq_codel", Options: options(4999)}).replayable(); !slices.Equal(got, options(5000)) {
		t.Errorf("got %v", got)
	}
}

func TestOurTreeIsRecognisedOnlyWhenWhole(t *testing.T) {
	const leaves = " (2 x tbf split-at 1522 625 KB)"
	for name, c := range map[string]struct {
		shaped  bool
		filters int
		damage  func(htbClasses)
		want    string
	}{
		"whole":            {false, 4, func(htbClasses) {}, "htb for 1 Gbit/s, DSCP 34 first"},
		"shaped":           {true, 4, func(htbClasses) {}, "htb shaped to 1 Gbit/s, DSCP 34 first"},
		"a filter missing": {false, 3, func(htbClasses) {}, "htb"},
		"a class missing":  {false, 4, func(c htbClasses) { delete(c, handleHTB|largeMinor) }, "htb"},
		"another priority": {false, 4, func(c htbClasses) { c[handleHTB|smallMinor].Prio = 3 }, "htb"},
	} {
		tree := ourTree(twoClasses{policy.Gbit, c.shaped, 34}, 1522)
		all := map[uint32]qdisc{atRoot: {Kind: "htb", Handle: handleHTB}}
		for _, leaf := range tree.Children {
			all[leaf.Parent] = leaf
		}
		classes := htbClasses{}
		for _, class := range tree.classes.list(0, handleHTB) {
			classes[class.Handle] = class
		}
		c.damage(classes)
		var filters []netlink.Filter
		for _, keys := range dscpMatches(34)[:c.filters] {
			filters = append(filters, &netlink.U32{FilterAttrs: filterAttrs(0, handleHTB), ClassId: handleHTB | smallMinor, Sel: &netlink.TcU32Sel{Keys: keys}})
		}
		got, err := assemble(all, classes, func(htb uint32) (filterState, error) { return recogniseFilter(filters, htb), nil })
		if err != nil || got.root.String() != c.want+leaves {
			t.Errorf("%s: got %v, %v; want %s", name, got.root, err, c.want)
		}
	}
}

func TestLargeIsAssuredATwentiethAndGoesSecond(t *testing.T) {
	classes := twoClasses{rate: 160 * policy.Mbit, shaped: true}.list(0, handleHTB)
	large, small := classes[1], classes[2]
	if large.Rate != 1e6 || small.Rate != 19e6 || large.Ceil != 20e6 || small.Ceil != 20e6 || small.Prio >= large.Prio {
		t.Errorf("in bytes a second, large is %+v and small is %+v", *large, *small)
	}
}
