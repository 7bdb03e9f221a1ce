package fleet

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/smallfirst/smallfirst/internal/store"
)

const (
	placeInterval = 200 * time.Millisecond
	// settleTime lets a host reach all its controllers, so that it moves once at most.
	settleTime = 500 * time.Millisecond
	// A host that keeps being taken back also lists a controller of another fleet. The pause between
	// steals then doubles up to this.
	maxStealPause = 10 * time.Minute
)

// joinedHost is a host that is connected to this controller, whoever owns it.
type joinedHost struct {
	steal     chan struct{}
	notBefore time.Time
	// takeovers counts those since this controller became the host's preferred owner.
	takeovers int
}

// Join notes that a host is connected until ctx ends. The channel says when to take the host from
// its present owner: when this controller is the live one that ranks first for it, among those that
// it is connected to. All controllers rank alike, so two never take a host from each other.
func (n *Node) Join(ctx context.Context, host string) <-chan struct{} {
	joined := &joinedHost{steal: make(chan struct{}, 1), notBefore: time.Now().Add(settleTime)}
	n.mu.Lock()
	n.joined[host] = joined
	n.mu.Unlock()
	n.publish.Raise()
	context.AfterFunc(ctx, func() {
		n.mu.Lock()
		if n.joined[host] == joined {
			delete(n.joined, host)
		}
		n.mu.Unlock()
		n.publish.Raise()
	})
	return joined.steal
}

func (n *Node) placeHosts(ctx context.Context) {
	for pause(ctx, placeInterval) {
		// The mirror may lag behind a controller that has just taken a host by right, so it is only
		// a hint until it has been synced. Nor may a host be taken to an old intent.
		if len(n.dueForStealing()) == 0 || n.Store.Sync(ctx) != nil || !n.awaitApplied(ctx) {
			continue
		}
		for name, host := range n.dueForStealing() {
			n.steal(name, host)
		}
	}
}

// awaitApplied waits briefly for the controller to have the intent that is current now.
func (n *Node) awaitApplied(ctx context.Context) bool {
	revision := n.Store.Current().Revision()
	ctx, cancel := context.WithTimeout(ctx, placeInterval)
	defer cancel()
	for n.applied.Load() < revision {
		if !pause(ctx, placeInterval/20) {
			return false
		}
	}
	return true
}

func (n *Node) dueForStealing() map[string]*joinedHost {
	_, alive := n.lease()
	members, now, due := n.members.All(), time.Now(), map[string]*joinedHost{}
	n.mu.Lock()
	defer n.mu.Unlock()
	for name, host := range n.joined {
		_, owned := n.owned[name]
		switch {
		case owned && host.takeovers == 0:
		case !alive || firstFor(name, n.connectedTo(name, members)) != n.id:
			if host.takeovers > 0 {
				host.takeovers, host.notBefore = 0, now
			}
		case !owned && now.After(host.notBefore):
			due[name] = host
		}
	}
	return due
}

func (n *Node) steal(name string, host *joinedHost) {
	n.mu.Lock()
	defer n.mu.Unlock()
	host.notBefore = time.Now().Add(min(time.Second<<min(host.takeovers, 10), maxStealPause))
	if host.takeovers++; host.takeovers == 4 {
		n.Logger.Warn("a controller outside this fleet keeps taking a host; give both the same --etcd, or remove one from the host's set-manager", "host", name)
	}
	select {
	case host.steal <- struct{}{}:
		n.takeovers.Add(1)
	default:
	}
}

// connectedTo returns those of the members that a host is connected to.
func (n *Node) connectedTo(host string, members []store.Row[member]) (connected []store.Row[member]) {
	for _, m := range members {
		if _, ok := n.candidates.Get(m.Name + "/" + host); ok {
			connected = append(connected, m)
		}
	}
	return connected
}

// firstFor ranks members by rendezvous hashing: when one comes or goes, only its own share moves.
func firstFor(key string, members []store.Row[member]) (id string) {
	var best uint64
	for _, m := range members {
		digest := sha256.Sum256([]byte(m.Name + "/" + key))
		if score := binary.BigEndian.Uint64(digest[:]); score >= best {
			id, best = m.Name, score
		}
	}
	return id
}
