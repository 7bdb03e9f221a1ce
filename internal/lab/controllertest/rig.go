// Package controllertest runs real controllers against fake switches, in memory and on the clock
// of testing/synctest. It needs no root, minutes of checks and back-offs cost next to nothing,
// and a goroutine that outlives its controller fails the test.
package controllertest

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/smallfirst/smallfirst/internal/controller"
	"github.com/smallfirst/smallfirst/internal/lab/fakeswitch"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/meter"
	"github.com/smallfirst/smallfirst/policy"
)

const pollInterval, patience = 100 * time.Millisecond, 2 * time.Minute

// Rig is a network with controllers that share one intent.
type Rig struct {
	fakeswitch.Network
	Intent *policy.Intent

	t           *testing.T
	controllers []*Controller
	hosts       int
}

// Run tells a story on a new rig.
func Run(t *testing.T, story func(t *testing.T, r *Rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		story(t, &Rig{t: t, Intent: policy.NewIntent(1, policy.Default(), nil, nil)})
	})
}

// Check ends the test if there is an error.
func (r *Rig) Check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// Eventually waits for a condition, which it looks at only while all else is at rest.
func (r *Rig) Eventually(condition func() error) {
	r.t.Helper()
	for start := time.Now(); ; time.Sleep(pollInterval) {
		synctest.Wait()
		if err := condition(); err == nil || time.Since(start) > patience {
			r.Check(err)
			return
		}
	}
}

// Throughout requires a condition to hold for a time.
func (r *Rig) Throughout(d time.Duration, condition func() error) {
	r.t.Helper()
	for start := time.Now(); time.Since(start) < d; time.Sleep(pollInterval) {
		synctest.Wait()
		r.Check(condition())
	}
}

// Equal is a condition.
func Equal[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("%s: got %v, want %v", what, got, want)
	}
	return nil
}

// Start runs work until the test ends, or until stop, which waits for it.
func (r *Rig) Start(work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		work(ctx)
	}()
	stop = func() {
		cancel()
		<-done
	}
	r.t.Cleanup(stop)
	return stop
}

// SetPolicy gives every controller a changed policy, and returns its revision.
func (r *Rig) SetPolicy(change func(*policy.Policy)) int64 {
	p := r.Intent.Policy()
	change(&p)
	return r.Apply(r.Intent.WithPolicy(r.Intent.Revision()+1, p))
}

// SetMode is SetPolicy for the mode.
func (r *Rig) SetMode(mode policy.Mode) int64 {
	return r.SetPolicy(func(p *policy.Policy) { p.Mode = mode })
}

// Apply gives every controller an intent, and returns its revision.
func (r *Rig) Apply(intent *policy.Intent) int64 {
	r.Intent = intent
	for _, c := range r.controllers {
		c.Apply(intent)
	}
	return intent.Revision()
}

// Controller is one that is serving.
type Controller struct {
	*controller.Controller
	// Manager is the address that hosts dial.
	Manager string
	Stop    func()
	// published has what OnHost last said of each host.
	published sync.Map
}

// StartController listens on the usual ports of an IP address, and applies the rig's intent, if it has one.
func (r *Rig) StartController(ip string, options controller.Options) *Controller {
	r.t.Helper()
	c := &Controller{Manager: ip + ":6640"}
	if options.Layout == (meter.Layout{}) {
		options.Layout = meter.DefaultLayout()
	}
	options.Logger = slog.New(slog.NewTextHandler(r.t.Output(), nil)).With("controller", ip)
	options.OnHost = func(h status.Host) { c.published.Store(h.Name, h) }
	options.OnLeave = func(name string) { c.published.Delete(name) }
	var err error
	c.Controller, err = controller.New(options)
	r.Check(err)
	if r.Intent != nil {
		c.Apply(r.Intent)
	}
	ovsdb, openflow := r.Listen(c.Manager), r.Listen(ip+":6653")
	c.Stop = r.Start(func(ctx context.Context) {
		if err := c.Serve(ctx, ovsdb, openflow); err != nil {
			r.t.Error(err)
		}
	})
	r.controllers = append(r.controllers, c)
	return c
}

// Published is what the controller has last told the fleet of a host that it drives.
func (c *Controller) Published(name string) (status.Host, bool) {
	value, _ := c.published.Load(name)
	described, driven := value.(status.Host)
	return described, driven
}

// Tagging starts a controller, and a host with two guests, and waits until that is tagging.
func (r *Rig) Tagging() (*Controller, *Host) {
	r.t.Helper()
	c, h := r.Prepare()
	h.Connect(c.Manager)
	h.Becomes(status.BridgeTagging)
	return c, h
}

// Prepare is Tagging up to where the host would connect.
func (r *Rig) Prepare() (*Controller, *Host) {
	r.t.Helper()
	return r.StartController("192.0.2.1", controller.Options{}), r.AddHost("hv1", 2)
}
