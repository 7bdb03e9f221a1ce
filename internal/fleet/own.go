package fleet

import (
	"context"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// Own runs work whenever this controller is the one that has key, and returns when ctx ends. Every
// controller must call it for the same keys. Work's context ends when the key is to move or the
// lease is in doubt, and no other controller starts before work returns or the lease runs out.
func (n *Node) Own(ctx context.Context, key string, work func(context.Context)) {
	for alive := true; alive; alive = pause(ctx, placeInterval) {
		claim, claimed := n.claims.Get(key)
		if lease, preferred := n.ranksFirst(key); preferred && !claimed {
			_ = n.claims.PutIf(ctx, key, n.id, 0, clientv3.WithLease(lease)) // the mirror shows who won
			claim, claimed = n.claims.Get(key)
		}
		if !claimed || claim.Value != n.id {
			continue
		}
		n.workWhile(ctx, work, func() bool {
			now, _ := n.claims.Get(key)
			_, preferred := n.ranksFirst(key)
			return preferred && now.Version == claim.Version
		})
		releasing, cancel := context.WithTimeout(context.WithoutCancel(ctx), renewTimeout)
		_ = n.claims.DeleteIf(releasing, key, claim.Version) // tried again, or it goes with the lease
		cancel()
	}
}

func (n *Node) ranksFirst(key string) (clientv3.LeaseID, bool) {
	const margin = 2 * placeInterval // so that work is told to stop before the lease can run out
	n.mu.Lock()
	held := n.session
	n.mu.Unlock()
	return held.lease, time.Until(held.until) > margin && firstFor(key, n.members.All()) == n.id
}

func (n *Node) workWhile(ctx context.Context, work func(context.Context), holds func() bool) {
	n.working.Add(1) // before the check, so that a node that is leaving either sees it or fails the check
	defer n.working.Add(-1)
	if !holds() {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		for pause(ctx, placeInterval) && holds() {
		}
	}()
	work(ctx)
}
