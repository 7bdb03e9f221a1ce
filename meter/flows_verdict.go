package meter

import "github.com/smallfirst/smallfirst/ofctl"

// lookupFlows also note what the cause will be, should conntrack call the packet invalid.
func (p pipeline) lookupFlows(f family) []ofctl.Flow {
	return []ofctl.Flow{
		p.flow(tableLookup, 3, f.tcp(tcpSYN, tcpSYN|tcpACK), p.lookUpFirst(p.handshake(), CauseRoutine)),
		p.flow(tableLookup, 3, f.tcp(tcpSYN|tcpACK, tcpSYN|tcpACK), p.lookUpFirst(p.handshake(), CauseUnasked)),
		p.flow(tableLookup, 3, f.whole(f.icmp, f.echoReply), p.lookUpFirst(p.handshake(), CauseUnasked)),
		p.flow(tableLookup, 2, f.whole(ofctl.IPProto(protoTCP)), p.lookUpFirst(0, CauseTCP)),
		p.flow(tableLookup, 2, f.whole(ofctl.IPProto(protoUDP)), p.lookUpFirst(0, CauseRoutine)),
		p.flow(tableLookup, 2, f.whole(f.icmp), p.lookUpFirst(0, CauseRoutine)),
		p.flow(tableLookup, 1, f.whole(), p.lookUpFirst(0, CauseUntrackable)),
		p.flow(tableLookup, 0, fields{f.ip}, ofctl.Set(p.because(CauseUntrackable)), p.raise(flagCharge), p.countUntracked()),
	}
}

// Priorities in tableVerdict.
const (
	priorityShared  = 1
	priorityWait    = 2 // and the next
	priorityCreate  = 4 // and the next
	priorityProbe   = 6
	priorityStuck   = 7
	priorityOutcome = 10 // and the next two
)

// verdictFlows are the heart of the pipeline. A copy stamps the connection as having
// found the bucket empty, and, if it gets through the meters, again as paid. The
// packet then reads which stamp stands. Only the copy can be dropped. All
// three steps are one datapath flow, so no cache miss can come between them.
func (p pipeline) verdictFlows(f family) []ofctl.Flow {
	valid := func(more ...ofctl.Field) fields {
		return append(fields{f.ip, ofctl.CtValid(), p.without(flagProbed)}, more...)
	}
	// In the kernel the entry is made first, and then probed. The userspace datapath allows
	// few recirculations, so there the copy that makes the entry also pays.
	created, creatable := uint32(flagCreated), p.without(flagCreated|flagWaited)
	if p.Userspace {
		created = flagProbed
	}
	flows := []ofctl.Flow{
		p.flow(tableVerdict, priorityProbe, valid(ofctl.CtMark(stampPaid, stampPaid)),
			ofctl.Clone(p.conntrack().Commit(ofctl.CopyToMark(p.stamps())), p.send(jobProbe, p.bucketArgument())), p.lookUp(flagProbed)),
		p.flow(tableVerdict, priorityCreate+1, valid(creatable, p.because(CauseUntrackable)), p.sendCopy(jobCreateRare), p.lookUp(created)),
		p.flow(tableVerdict, priorityCreate, valid(creatable), p.sendCopy(jobCreate), p.lookUp(created)),
		p.sharedProbeFlow(f, CauseUnasked),
	}
	if p.Userspace {
		return append(flows, p.sharedProbeFlow(f, CauseTCP))
	}
	// If a creating copy misses the datapath's cache, the next look comes too early.
	// Another one misses too, and so queues up behind it. The copy is cached by protocol,
	// for its timeouts, so that look must be as well.
	for _, protocol := range f.common() {
		flows = append(flows,
			p.flow(tableVerdict, priorityWait+1, valid(protocol, p.without(flagWaited)), p.lookUp(flagWaited)),
			p.flow(tableVerdict, priorityWait, fields{f.ip, protocol, p.with(flagHandshake), p.without(flagWaited | flagProbed)}, p.lookUp(flagWaited)))
	}
	return flows
}

// sharedProbeFlow gives a packet that is invalid in the guest's own zone a second chance,
// in the shared one. It needs no look beforehand: an answer cannot create an entry, and on
// the userspace datapath a commit that fails drops nothing.
func (p pipeline) sharedProbeFlow(f family, cause Cause) ofctl.Flow {
	zone := ofctl.Zone((p.zoneBits(0) | p.handshake()) >> zoneShift)
	return p.flow(tableVerdict, priorityShared, fields{f.ip, p.because(cause), p.without(flagProbed)},
		ofctl.CtClear(), ofctl.Clone(zone.Commit(ofctl.CopyToMark(p.stamps())), p.send(jobProbeShared, p.bucketArgument())),
		p.suspend(flagProbed, zone.Lookup(p.resumeTable())), ofctl.Exit())
}

// outcomeFlows read a probe's result. Whatever has no verdict is large.
func (p pipeline) outcomeFlows() []ofctl.Flow {
	probed := p.with(flagProbed)
	return []ofctl.Flow{
		p.flow(tableVerdict, priorityOutcome+2, fields{probed, ofctl.CtValid(), ofctl.CtMark(stampPaid, allBits)}, p.raise(flagSmall)),
		p.flow(tableVerdict, priorityOutcome+1, fields{probed, ofctl.CtValid(), ofctl.CtMark(stampPaid, stampPaid)}, p.raise(flagDry), p.report(0)),
		p.flow(tableVerdict, priorityOutcome, fields{probed}, p.call(tableUntracked)),
		p.flow(tableVerdict, 0, nil, p.raise(flagCharge), p.call(tableUntracked)),
		p.flow(tableUntracked, 2, fields{ofctl.CtValid()}, ofctl.Set(p.because(CauseNoEntry)), p.countUntracked()),
		p.flow(tableUntracked, 0, nil, p.countUntracked()),
	}
}

// closingFlows are for a FIN or an RST after a pause. Linux makes no entry for one, and
// nobody waits for it.
func (p pipeline) closingFlows(f family) (flows []ofctl.Flow) {
	for _, flag := range []uint16{tcpFIN, tcpRST} {
		flows = append(flows, p.flow(tableUntracked, 1, f.tcp(flag, flag), ofctl.Set(p.because(CauseRoutine)), p.countUntracked()))
	}
	return flows
}

// countUntracked also has the controller look at the pair's meter, since the packet may be one of many.
func (p pipeline) countUntracked() ofctl.Action {
	return ofctl.Sequence(p.call(tableCounters), p.call(tableRemind))
}
