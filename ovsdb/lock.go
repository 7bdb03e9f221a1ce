package ovsdb

import (
	"context"
	"encoding/json"
)

// Lock queues for a lock of the server's, and returns without waiting for it.
// The server passes a lock on as soon as its holder's connection ends.
func (c *Client) Lock(ctx context.Context, name string) error {
	return c.requestLock(ctx, "lock", name)
}

// Steal takes a lock that we queue for from its holder, who is told so. A stolen
// lock does not come back by itself when it is stolen in turn; see Requeue.
func (c *Client) Steal(ctx context.Context, name string) error {
	return c.afterUnlock(ctx, "steal", name)
}

// Requeue gives up the lock or our place in its queue, and queues anew.
func (c *Client) Requeue(ctx context.Context, name string) error {
	return c.afterUnlock(ctx, "lock", name)
}

// Holds tells whether the lock was ours when the server last spoke of it. Only
// Assert, inside a transaction, is proof.
func (c *Client) Holds(name string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.locks[name]
}

// afterUnlock exists because the server refuses a second request for a lock
// until the first has been withdrawn.
func (c *Client) afterUnlock(ctx context.Context, method, name string) error {
	err := c.call(ctx, "unlock", []any{name}, func(json.RawMessage) error {
		c.setLock(name, false)
		return nil
	})
	if err != nil {
		return err
	}
	return c.requestLock(ctx, method, name)
}

func (c *Client) requestLock(ctx context.Context, method, name string) error {
	return c.call(ctx, method, []any{name}, func(result json.RawMessage) error {
		var reply struct{ Locked bool }
		err := json.Unmarshal(result, &reply)
		c.setLock(name, reply.Locked)
		return err
	})
}

func (c *Client) setLock(name string, held bool) {
	c.locks[name] = held
	c.changed.Raise()
}
