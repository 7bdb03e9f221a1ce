// Package queues plans the QoS and Queue rows that make an Open vSwitch port serve
// small packets first. It does no I/O, and never changes a row that it did not make.
package queues

import (
	"maps"
	"slices"
	"strconv"

	"github.com/smallfirst/smallfirst/internal/enrolment"
	"github.com/smallfirst/smallfirst/ovsdb"
	"github.com/smallfirst/smallfirst/policy"
)

// The queues of a port. Large is also where unclassified packets go.
const (
	Large = 0
	Small = 1
)

// Owner marks rows, so that two parts of smallfirst can share one database.
type Owner string

// Want is what one port should have.
type Want struct {
	// Rate is the link's speed. Zero asks for a linux-noop row in place of queues,
	// which tells Open vSwitch to leave the port's root qdisc to someone else.
	Rate policy.Rate
}

func (o Owner) mark() ovsdb.Strings { return enrolment.Owner(o).Mark() }

func (o Owner) owns(externalIDs ovsdb.Strings) bool { return enrolment.Owner(o).Owns(externalIDs) }

// Foreign tells whether the port has a QoS row of someone else's.
func (o Owner) Foreign(db ovsdb.Database, port ovsdb.UUID) bool {
	qos := db.Ports[port].QoS
	return len(qos) > 0 && !o.owns(db.QoS[qos[0]].ExternalIDs)
}

// MaxRate is the fastest link that the database's release can queue on without
// slowing it: before 3.2 its rates overflow at 2^32 bytes a second.
func MaxRate(db ovsdb.Database) policy.Rate {
	if db.AtLeast(3, 2) {
		return 1<<63 - 1
	}
	return 8 * (1<<32 - 1)
}

// Plan gives the wanted ports their queues and removes all of the owner's other
// rows. Ports with a Foreign row are left alone. Some changes take two steps: plan
// again whenever the database has changed, until there is nothing to do.
func (o Owner) Plan(db ovsdb.Database, wants map[ovsdb.UUID]Want) []ovsdb.Operation {
	p := planner{owner: o, db: db, kept: map[ovsdb.UUID]bool{}}
	for _, id := range slices.Sorted(maps.Keys(db.Ports)) {
		want, wanted := wants[id]
		switch current := db.Ports[id].QoS; {
		case o.Foreign(db, id):
		case len(current) == 0:
			if wanted {
				p.attach(id, want)
			}
		case wanted && p.fits(current[0], want):
			p.tune(current[0], want)
		default:
			p.add(ovsdb.Remove("Port", id, "qos", current))
		}
	}
	p.prune()
	if root, _ := db.Root(); len(p.operations) > 0 {
		p.add(ovsdb.Increment("Open_vSwitch", root, "next_cfg"))
	}
	return p.operations
}

type planner struct {
	owner      Owner
	db         ovsdb.Database
	kept       map[ovsdb.UUID]bool
	operations []ovsdb.Operation
}

func (p *planner) add(operations ...ovsdb.Operation) {
	p.operations = append(p.operations, operations...)
}

func (p *planner) insert(table string, row ovsdb.Row) ovsdb.UUID {
	name := "queues" + strconv.Itoa(len(p.operations))
	row["external_ids"] = p.owner.mark()
	p.add(ovsdb.Insert(table, name, row))
	return ovsdb.Named(name)
}

func (p *planner) attach(port ovsdb.UUID, want Want) {
	row := ovsdb.Row{"type": want.kind()}
	if want.Rate != 0 {
		queues := ovsdb.Map[int64, ovsdb.UUID]{}
		for number, config := range want.queues() {
			queues[int64(number)] = p.insert("Queue", ovsdb.Row{"other_config": config})
		}
		row["queues"], row["other_config"] = queues, want.port()
	} else if _, root := p.db.Root(); root.CurCfg < root.NextCfg {
		// linux-noop keeps whatever qdisc it finds, so ours must be gone first.
		return
	}
	qos := p.insert("QoS", row)
	p.add(ovsdb.Expect("Port", port, "qos", ovsdb.Set[ovsdb.UUID]{}), ovsdb.Update("Port", port, ovsdb.Row{"qos": qos}))
}

// fits tells whether a row can be tuned in place, which keeps its queued packets.
func (p *planner) fits(id ovsdb.UUID, want Want) bool {
	qos, queues := p.db.QoS[id], want.queues()
	for number := range queues {
		if !p.owner.owns(p.db.Queues[qos.Queues[int64(number)]].ExternalIDs) {
			return false
		}
	}
	return !p.kept[id] && qos.Type == want.kind() && len(qos.Queues) == len(queues)
}

func (p *planner) tune(id ovsdb.UUID, want Want) {
	configure := func(table string, id ovsdb.UUID, have, want ovsdb.Strings) {
		if p.kept[id] = true; !maps.Equal(have, want) {
			p.add(ovsdb.Update(table, id, ovsdb.Row{"other_config": want}))
		}
	}
	qos := p.db.QoS[id]
	configure("QoS", id, qos.OtherConfig, want.port())
	for number, config := range want.queues() {
		queue := qos.Queues[int64(number)]
		configure("Queue", queue, p.db.Queues[queue].OtherConfig, config)
	}
}

func (p *planner) prune() {
	for id, qos := range p.db.QoS {
		if !p.owner.owns(qos.ExternalIDs) {
			// Deleting a queue that someone has borrowed would fail the transaction.
			for _, queue := range qos.Queues {
				p.kept[queue] = true
			}
		} else if !p.kept[id] {
			p.add(ovsdb.Delete("QoS", id))
		}
	}
	for id, queue := range p.db.Queues {
		if p.owner.owns(queue.ExternalIDs) && !p.kept[id] {
			p.add(ovsdb.Delete("Queue", id))
		}
	}
}

func (w Want) kind() string {
	if w.Rate == 0 {
		return "linux-noop"
	}
	return "linux-htb"
}

// port always names the rate: without one, linux-htb caps the port at a guess.
func (w Want) port() ovsdb.Strings {
	if w.Rate == 0 {
		return nil
	}
	return ovsdb.Strings{"max-rate": whole(w.Rate)}
}

// fastLink is where borrowing starts to cost throughput. Open vSwitch gives HTB's parent
// class a bucket of one packet, so a class that borrows loses every timer's lateness:
// a quarter of a 10 Gbit/s link.
const fastLink = policy.Gbit

// queues gives small nearly all of the guaranteed rate, because HTB serves what is
// guaranteed before what is borrowed. The rest keeps ARP and the host's own traffic alive.
// On a fast link large is guaranteed everything too. The NIC's pushback then builds the
// queue, and the priorities order it.
func (w Want) queues() []ovsdb.Strings {
	if w.Rate == 0 {
		return nil
	}
	queue := func(guaranteed policy.Rate, priority string) ovsdb.Strings {
		// A millisecond of burst keeps late timers from costing throughput.
		return ovsdb.Strings{"min-rate": whole(guaranteed), "max-rate": whole(w.Rate), "burst": whole(w.Rate / 1000), "priority": priority}
	}
	large := w.Rate / 100
	if w.Rate >= fastLink {
		large = w.Rate
	}
	return []ovsdb.Strings{Large: queue(large, "1"), Small: queue(w.Rate-w.Rate/100, "0")}
}

func whole(bits policy.Rate) string { return strconv.FormatInt(max(int64(bits), 1), 10) }
