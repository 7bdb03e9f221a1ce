package fleet

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// leaseTTL is how long a frozen or cut-off controller keeps its hosts.
	leaseTTL      = 3 * time.Second
	renewInterval = 500 * time.Millisecond
	renewTimeout  = time.Second
)

// member is a live controller's row, which goes when its lease does.
type member struct {
	Name    string `json:"name"`
	Version string `json:"version"`
}

type session struct {
	lease clientv3.LeaseID
	// until is counted from before the last renewal was sent, so it passes before etcd lets the
	// lease expire: a controller stops acting before any other can see it gone.
	until time.Time
}

// lease returns the node's lease, and whether it is certain to be alive.
func (n *Node) lease() (clientv3.LeaseID, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.session.lease, time.Now().Before(n.session.until)
}

func (n *Node) holdLease(ctx context.Context) {
	var held session
	for alive := true; alive; alive = pause(ctx, renewInterval) {
		held = n.renew(ctx, held)
		n.mu.Lock()
		n.session = held
		n.mu.Unlock()
		if _, listed := n.members.Get(n.id); !listed {
			n.publish.Raise()
		}
	}
	n.leave(ctx, held)
}

// leave gives the lease up. That frees the node's claims too, so the work under them ends first.
func (n *Node) leave(ctx context.Context, held session) {
	n.mu.Lock()
	n.session = session{}
	n.mu.Unlock()
	for n.working.Load() > 0 && time.Now().Before(held.until) {
		time.Sleep(placeInterval / 20)
	}
	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), renewTimeout)
	defer cancel()
	_, _ = n.Store.Client().Revoke(leaving, held.lease) // otherwise it expires
}

// renew extends the session, or starts another if etcd has ended it. The store reports outages.
func (n *Node) renew(ctx context.Context, held session) session {
	ctx, cancel := context.WithTimeout(ctx, renewTimeout)
	defer cancel()
	until := time.Now().Add(leaseTTL)
	if held.lease != clientv3.NoLease {
		_, err := n.Store.Client().KeepAliveOnce(ctx, held.lease)
		if err == nil {
			return session{held.lease, until}
		} else if !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return held
		}
		n.Logger.Warn("this controller's lease ran out; joining the fleet again")
	}
	granted, err := n.Store.Client().Grant(ctx, int64(leaseTTL/time.Second))
	if err != nil {
		return session{}
	}
	return session{granted.ID, until}
}
