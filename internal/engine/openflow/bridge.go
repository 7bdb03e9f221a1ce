package openflow

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/ofctl"
)

// connectGrace is how long a bridge may be without a connection before that is a problem.
const connectGrace = 3 * time.Second

// bridge is the reconciler of one bridge and its meter bridge. It outlives their connections.
type bridge struct {
	engine *hostEngine
	log    *slog.Logger
	// own is where the bridge's connections arrive, and meters where the meter bridge's do.
	own, meters *inlet
	changed     wake.Signal
	cancel      context.CancelFunc
	done        chan struct{}

	// The reconciler holds mu except while it waits.
	mu      sync.Mutex
	desired *bridgeState
	// session is nil without a connection.
	session *session
	// confirmed is the newest state that the switch is known to hold.
	confirmed *bridgeState
	// empty is set from when the switch confirms that it holds nothing of ours, until we may add to it.
	empty bool
	// overdue is set once the bridge has been without a connection for connectGrace.
	overdue bool
	// failure is the switch's last refusal, until a change goes through.
	failure error
	backoff *backoff.ExponentialBackOff
	repairs repairs
	outage  outage
	// announced is what the host was last told.
	announced report
}

func startBridge(ctx context.Context, e *hostEngine, desired *bridgeState) *bridge {
	b := &bridge{
		engine: e, log: e.Logger.With("bridge", desired.Name), own: newInlet(&e.Host), meters: newInlet(&e.Host),
		changed: wake.NewSignal(), done: make(chan struct{}), backoff: newBackoff(50*time.Millisecond, 8*time.Second),
	}
	ctx, b.cancel = context.WithCancel(ctx)
	b.setDesired(desired)
	go b.run(ctx)
	return b
}

func (b *bridge) setDesired(desired *bridgeState) {
	b.mu.Lock()
	before := b.desired
	b.desired = desired
	b.mu.Unlock()
	if before == nil || before.datapathID != desired.datapathID {
		b.engine.service.expect(b.own, desired.Name, desired.datapathID)
	}
	if before == nil || before.meterBridge != desired.meterBridge {
		b.engine.service.expect(b.meters, desired.meterBridge.name, desired.meterBridge.datapathID)
	}
	b.changed.Raise()
}

// stop leaves the switch as it is.
func (b *bridge) stop() {
	b.cancel()
	<-b.done
	for _, in := range []*inlet{b.own, b.meters} {
		b.engine.service.expect(in, "", 0)
		select {
		case conn := <-in.dialled:
			conn.Close()
		default:
		}
	}
}

// connections are the bridge's and its meter bridge's. Either may be nil.
type connections struct{ conn, meterConn *ofctl.Conn }

// refresh drops a connection that has ended, and tells why it did.
func refresh(conn **ofctl.Conn) (err error) {
	if *conn != nil {
		if err = (*conn).Err(); err != nil {
			replace(conn, nil)
		}
	}
	return err
}

func replace(conn **ofctl.Conn, next *ofctl.Conn) {
	if *conn != nil {
		(*conn).Close()
	}
	*conn = next
}

// run starts a new session whenever a connection comes or goes, or the switch has refused a
// change. Each starts afresh from what the switch holds.
func (b *bridge) run(ctx context.Context) {
	defer close(b.done)
	b.mu.Lock()
	defer b.mu.Unlock()
	var conns connections
	defer replace(&conns.conn, nil)
	defer replace(&conns.meterConn, nil)
	for b.awaitConnection(ctx, &conns) {
		b.session = &session{bridge: b, connections: conns, state: meter.NewSplitBridge(b.engine.service.layout)}
		err := b.session.run(ctx)
		dialled := b.session.dialled
		b.session = nil
		switch {
		case dialled.conn != nil:
			replace(&conns.conn, dialled.conn)
		case dialled.meterConn != nil:
			replace(&conns.meterConn, dialled.meterConn)
		case ctx.Err() != nil:
		case errors.As(err, new(ofctl.Error)):
			b.pauseAfterRefusal(ctx, err, conns.conn)
		case refresh(&conns.meterConn) == nil:
			// It is the bridge's own connection that has ended, or one of the two has stalled.
			b.log.Warn("bridge disconnected", "error", err)
			replace(&conns.conn, nil)
			replace(&conns.meterConn, nil)
		}
	}
}

// unlocked lets others at the bridge while the reconciler waits.
func (b *bridge) unlocked(wait func()) {
	b.announce()
	b.mu.Unlock()
	defer b.mu.Lock()
	wait()
}

// awaitConnection returns once the bridge itself is connected, or false when ctx has ended.
func (b *bridge) awaitConnection(ctx context.Context, conns *connections) bool {
	if err := refresh(&conns.conn); err != nil {
		b.log.Warn("bridge disconnected", "error", err)
	}
	grace := time.After(connectGrace)
	for overdue := false; conns.conn == nil && ctx.Err() == nil; b.overdue = overdue && conns.conn == nil {
		b.unlocked(func() {
			select {
			case conns.conn = <-b.own.dialled:
				b.log.Info("bridge connected")
			case conn := <-b.meters.dialled:
				replace(&conns.meterConn, conn)
			case <-grace:
				overdue = true
			case <-b.changed:
			case <-ctx.Done():
			}
		})
	}
	_ = refresh(&conns.meterConn) // the session reports a meter bridge that stays away
	return ctx.Err() == nil
}

func (b *bridge) pauseAfterRefusal(ctx context.Context, err error, conn *ofctl.Conn) {
	b.engine.service.counters.openFlowErrors.Add(1)
	if b.failure == nil {
		b.log.Error("the switch refused a change", "error", err)
	}
	b.failure = err
	pause := time.After(b.backoff.NextBackOff())
	b.unlocked(func() {
		select {
		case <-pause:
		case <-conn.Done():
		case <-ctx.Done():
		}
	})
}
