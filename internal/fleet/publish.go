package fleet

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/store"
)

const (
	// publishPause gathers the changes of many hosts into one transaction.
	publishPause   = 20 * time.Millisecond
	repairInterval = time.Second
)

// hostRecord is what all controllers know of a host without asking its owner. It outlives the
// connection, so that a rollout can name the hosts that are offline.
type hostRecord struct {
	// Owner is the id of the controller that wrote the record.
	Owner string      `json:"owner"`
	Host  status.Host `json:"host"`
}

// OnHost takes the new state of a host that this controller owns. It does not block.
func (n *Node) OnHost(host status.Host) {
	host = withoutDetail(host)
	host.Controller, host.Connected = n.Name, true
	n.mu.Lock()
	defer n.mu.Unlock()
	n.owned[host.Name] = host
	n.noteChange(host)
}

// OnLeave notes that this controller no longer owns a host. It does not block.
func (n *Node) OnLeave(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if host, ok := n.owned[name]; ok {
		delete(n.owned, name)
		host.Connected = false
		n.noteChange(host)
	}
}

func (n *Node) noteChange(host status.Host) {
	n.unpublished[host.Name] = &hostRecord{Owner: n.id, Host: host}
	close(n.ownedChanged)
	n.ownedChanged = make(chan struct{})
	n.publish.Raise()
}

// withoutDetail drops guests and counters, and bounds the rest, so that a record stays small.
func withoutDetail(host status.Host) status.Host {
	const most = 32
	host.Traffic = status.Traffic{}
	host.Problems = slices.Clone(host.Problems[:min(len(host.Problems), most)])
	host.Bridges = slices.Clone(host.Bridges)
	if len(host.Bridges) > most {
		// Keep the ones that hold a rollout up.
		host.Bridges = append(slices.DeleteFunc(slices.Clone(host.Bridges), func(b status.Bridge) bool { return !holdsUpRollout(b) }),
			slices.DeleteFunc(host.Bridges, holdsUpRollout)...)[:most]
	}
	for i, b := range host.Bridges {
		host.Bridges[i] = status.Bridge{Name: b.Name, Datapath: b.Datapath, Engine: b.Engine, State: b.State, Uplinks: b.Uplinks[:min(len(b.Uplinks), most)]}
	}
	return host
}

// publishHosts makes etcd match this controller's view of itself and its hosts. What fails is still
// different on the next round.
func (n *Node) publishHosts(ctx context.Context) {
	repair := time.NewTicker(repairInterval)
	defer repair.Stop()
	failing := false
	for {
		select {
		case <-n.publish:
		case <-repair.C:
			n.reclaimRecords()
		case <-ctx.Done():
			return
		}
		if lease, alive := n.lease(); alive {
			records, ops := n.recordOps()
			err := n.commit(ctx, append(n.presenceOps(lease), ops...))
			if ctx.Err() == nil {
				failing = n.notePublished(err, failing)
			}
			if err == nil {
				n.mu.Lock()
				maps.DeleteFunc(n.unpublished, func(name string, record *hostRecord) bool { return records[name] == record })
				n.mu.Unlock()
			}
		} else if n.hasUnpublished() {
			failing = n.notePublished(errNoLease, failing)
		}
		pause(ctx, publishPause)
	}
}

var errNoLease = errors.New("this controller has no lease in etcd")

func (n *Node) hasUnpublished() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.unpublished) > 0
}

// notePublished counts each failure, and logs only the change of state.
func (n *Node) notePublished(err error, wasFailing bool) (failing bool) {
	if failing = err != nil; failing {
		n.publishFailures.Add(1)
	}
	if failing && !wasFailing {
		n.Logger.Warn("cannot publish the state of hosts, so other controllers show an old one", "error", err)
	} else if !failing && wasFailing {
		n.Logger.Info("the state of hosts is published again")
	}
	return failing
}

func (n *Node) commit(ctx context.Context, ops []clientv3.Op) error {
	for _, part := range store.Split(ops) {
		if err := n.Store.Commit(ctx, nil, part...); err != nil {
			return err
		}
	}
	return nil
}

// presenceOps lists this controller, and the hosts that are connected to it, under its lease.
func (n *Node) presenceOps(lease clientv3.LeaseID) (ops []clientv3.Op) {
	if _, listed := n.members.Get(n.id); !listed {
		ops = append(ops, n.members.PutOp(n.id, member{n.Name, n.Version}, clientv3.WithLease(lease)))
	}
	n.mu.Lock()
	missing := maps.Clone(n.joined)
	n.mu.Unlock()
	for _, name := range n.candidates.Names() {
		if host, ours := strings.CutPrefix(name, n.id+"/"); ours && missing[host] != nil {
			delete(missing, host)
		} else if ours {
			ops = append(ops, clientv3.OpDelete(n.candidates.Key(name)))
		}
	}
	for host := range missing {
		ops = append(ops, n.candidates.PutOp(n.id+"/"+host, struct{}{}, clientv3.WithLease(lease)))
	}
	return ops
}

func (n *Node) recordOps() (map[string]*hostRecord, []clientv3.Op) {
	n.mu.Lock()
	records := maps.Clone(n.unpublished)
	n.mu.Unlock()
	var ops []clientv3.Op
	for name, record := range records {
		op := n.hosts.PutOp(name, *record)
		if !record.Host.Connected {
			// That a host has left must not overwrite the word of its next owner.
			stored, exists := n.hosts.Get(name)
			if exists && stored.Value.Owner != n.id {
				continue
			}
			op = clientv3.OpTxn([]clientv3.Cmp{clientv3.Compare(clientv3.ModRevision(n.hosts.Key(name)), "=", stored.Version)}, []clientv3.Op{op}, nil)
		}
		ops = append(ops, op)
	}
	return records, ops
}

// reclaimRecords rewrites the records of owned hosts that a former owner's late write replaced.
func (n *Node) reclaimRecords() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for name, host := range n.owned {
		if stored, _ := n.hosts.Get(name); stored.Value.Owner != n.id && n.unpublished[name] == nil {
			n.unpublished[name] = &hostRecord{Owner: n.id, Host: host}
		}
	}
}
