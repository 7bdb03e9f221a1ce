package txqueue

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"

	"github.com/smallfirst/smallfirst/policy"
)

// From the kernel's pkt_sched.h.
const (
	cakeRate       = 2
	cakeDiffserv   = 3
	cakeMemory     = 10
	cakeSplitGSO   = 17
	cakeBestEffort = 3
)

func attribute(kind int, value []byte) []byte { return nl.NewRtAttr(kind, value).Serialize() }

func number(kind int, value uint32) []byte { return attribute(kind, nl.Uint32Attr(value)) }

// attributes splits netlink attributes by type. The values share raw's memory.
func attributes(raw []byte) map[int][]byte {
	values := map[int][]byte{}
	for len(raw) >= 4 {
		length := int(binary.NativeEndian.Uint16(raw))
		if length < 4 || length > len(raw) {
			break
		}
		values[int(binary.NativeEndian.Uint16(raw[2:])&nl.NLA_TYPE_MASK)] = raw[4:length]
		raw = raw[min(len(raw), (length+3)&^3):]
	}
	return values
}

func toNumber(value []byte) uint32 {
	if len(value) < 4 {
		return 0
	}
	return binary.NativeEndian.Uint32(value)
}

// cake segments, keeps flows and hosts apart and runs CoDel. It has one tin,
// since the classes are above it, and shapes nothing.
func cake(memory policy.Size) qdisc {
	return qdisc{Kind: "cake", Options: slices.Concat(
		attribute(cakeRate, nl.Uint64Attr(0)), number(cakeDiffserv, cakeBestEffort),
		number(cakeSplitGSO, 1), number(cakeMemory, uint32(memory)))}
}

func fqCodel(memory policy.Size) qdisc {
	return qdisc{Kind: "fq_codel", Options: number(nl.TCA_FQ_CODEL_MEMORY_LIMIT, uint32(memory))}
}

func byteFIFO(limit policy.Size) qdisc {
	return qdisc{Kind: "bfifo", Options: nl.Uint32Attr(uint32(limit))}
}

// segmenter is a tbf that splits whatever exceeds one frame, over a byte queue
// unless it is given a child. Its rate is so high that a frame costs no
// tokens, so it never holds a packet. The burst then reads back as zero, and
// the otherwise idle mtu field carries a copy.
func segmenter(frame, limit policy.Size) qdisc {
	const bytesPerSecond = 1 << 50
	parameters := nl.TcTbfQopt{Limit: uint32(limit), Mtu: uint32(frame)}
	parameters.Rate = nl.TcRateSpec{Rate: math.MaxUint32, Linklayer: nl.LINKLAYER_ETHERNET}
	return qdisc{Kind: "tbf", Options: slices.Concat(
		attribute(nl.TCA_TBF_PARMS, parameters.Serialize()),
		attribute(nl.TCA_TBF_RATE64, nl.Uint64Attr(bytesPerSecond)),
		number(nl.TCA_TBF_BURST, uint32(frame)))}
}

// cover is a tbf that neither splits nor holds anything, as a root for another qdisc.
func cover(child qdisc) qdisc {
	q := segmenter(policy.MB, policy.MB)
	q.Handle, q.Parent, q.Children = handleCover, netlink.HANDLE_ROOT, []qdisc{child}
	return q
}

// summary describes q without its children.
func (q qdisc) summary() string {
	switch q.Kind {
	case "pfifo":
		return fmt.Sprintf("pfifo %dp", toNumber(q.Options))
	case "bfifo":
		return fmt.Sprintf("bfifo %v", policy.Size(toNumber(q.Options)))
	case "fq_codel":
		return fmt.Sprintf("fq_codel %v", policy.Size(toNumber(attributes(q.Options)[nl.TCA_FQ_CODEL_MEMORY_LIMIT])))
	case "cake":
		options := attributes(q.Options)
		if toNumber(options[cakeDiffserv]) == cakeBestEffort && toNumber(options[cakeSplitGSO]) == 1 &&
			bytes.Equal(options[cakeRate], nl.Uint64Attr(0)) {
			return fmt.Sprintf("cake split-gso %v", policy.Size(toNumber(options[cakeMemory])))
		}
	case "tbf":
		if raw := attributes(q.Options)[nl.TCA_TBF_PARMS]; len(raw) >= nl.SizeofTcTbfQopt {
			if parameters := nl.DeserializeTcTbfQopt(raw); parameters.Rate.Rate == math.MaxUint32 {
				return fmt.Sprintf("tbf split-at %d %v", parameters.Mtu, policy.Size(parameters.Limit))
			}
		}
	case "htb":
		if q.classes != nil {
			return "htb " + q.classes.String()
		}
	}
	return cmp.Or(q.Kind, "default")
}

// replayable returns options that recreate what the kernel reported. CoDel's
// times are rounded down on the way in and again on the way out.
func (q qdisc) replayable() []byte {
	if q.Kind != "fq_codel" {
		return q.Options
	}
	options := slices.Clone(q.Options)
	values := attributes(options)
	for _, kind := range []int{nl.TCA_FQ_CODEL_TARGET, nl.TCA_FQ_CODEL_INTERVAL, nl.TCA_FQ_CODEL_CE_THRESHOLD} {
		if value := values[kind]; len(value) == 4 {
			binary.NativeEndian.PutUint32(value, toNumber(value)+1)
		}
	}
	return options
}
