package fakeswitch

import (
	"context"
	"net"
	"slices"
	"strings"
	"sync"
	"time"
)

const redialPause = 200 * time.Millisecond

// Dialer opens a connection, as net.Dialer's DialContext does. Any TLS is its own business.
type Dialer func(ctx context.Context, network, address string) (net.Conn, error)

// links are the connections that the host keeps dialling.
type links struct {
	ctx     context.Context
	dial    Dialer
	open    map[route]context.CancelFunc
	workers sync.WaitGroup
}

// route is a Controller row of a bridge or, without a bridge, a Manager row.
type route struct {
	row, target string
	bridge      *bridge
}

// relink dials what the database names, and hangs up on the rest.
func (h *Host) relink() {
	wanted := map[route]bool{}
	for _, id := range texts(h.db.get(h.db.root, "manager_options")) {
		wanted[route{row: id, target: text(h.db.get(id, "target"))}] = true
	}
	for _, b := range h.bridges {
		for _, r := range b.routes {
			wanted[r] = !slices.Contains(h.faults.Unreachable, b.name)
		}
	}
	h.hangUp(func(r route) bool { return !wanted[r] })
	for r, reachable := range wanted {
		scheme, address, _ := strings.Cut(r.target, ":")
		if reachable && (scheme == "tcp" || scheme == "ssl") && h.open[r] == nil && h.dial != nil {
			ctx, cancel := context.WithCancel(h.ctx)
			h.open[r] = cancel
			dial := h.dial
			h.workers.Go(func() { h.keepDialling(ctx, dial, address, r) })
		}
	}
}

func (h *Host) hangUp(on func(route) bool) {
	for r, cancel := range h.open {
		if on(r) {
			cancel()
			delete(h.open, r)
			h.db.set(r.row, row{"is_connected": false})
		}
	}
}

func (h *Host) keepDialling(ctx context.Context, dial Dialer, address string, r route) {
	setConnected := func(is bool) {
		h.change(func() {
			if ctx.Err() == nil {
				h.db.set(r.row, row{"is_connected": is})
			}
		})
	}
	for ctx.Err() == nil {
		if conn, err := dial(ctx, "tcp", address); err == nil {
			stop := context.AfterFunc(ctx, func() { conn.Close() })
			if setConnected(true); r.bridge == nil {
				h.serveDatabase(conn, r.row)
			} else {
				h.serveBridge(&peer{conn: conn, bridge: r.bridge})
			}
			stop()
			conn.Close()
			setConnected(false)
		}
		select {
		case <-time.After(redialPause):
		case <-ctx.Done():
		}
	}
}
