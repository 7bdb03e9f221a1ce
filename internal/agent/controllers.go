package agent

import (
	"context"
	"crypto/tls"
	"os"
	"strings"
	"sync"

	"github.com/smallfirst/smallfirst/internal/channel"
	"github.com/smallfirst/smallfirst/internal/engine/ebpf"
)

// controllers is the agent's end of the channel, which starts again if the host is renamed.
type controllers struct {
	agent  *Agent
	engine *ebpf.Engine
	name   string
	// client is nil before the first dialAs.
	client  *channel.Client
	hangUp  context.CancelFunc
	running sync.WaitGroup
}

// CheckControllers refuses a target that is misspelt.
func CheckControllers(targets []string) error {
	_, err := channel.NewClient(channel.Options{Targets: targets})
	return err
}

func (c *controllers) dialAs(ctx context.Context, name string) error {
	if c.client != nil && name == c.name {
		return nil
	}
	a := c.agent
	client, err := channel.NewClient(channel.Options{
		Targets: a.Controllers, Name: name, Instance: instance(), Version: a.Version, Pairs: c.engine.Pairs, Logger: a.Logger, Dial: a.dial,
		TLS: func() (*tls.Config, error) {
			db, _ := a.database.snapshot()
			return tlsConfig(a.TLS, db)
		},
	})
	if err != nil {
		return err
	}
	c.stop()
	a.Logger.Info("dialling the controllers", "name", name)
	c.client, c.name = client, name
	client.Watch(c.engine.Addresses()...)
	ctx, c.hangUp = context.WithCancel(ctx)
	c.running.Go(func() { client.Run(ctx) })
	return nil
}

func (c *controllers) stop() {
	if c.hangUp != nil {
		c.hangUp()
	}
	c.running.Wait()
}

// Watch has nobody to ask before dialAs, which then asks for all.
func (c *controllers) Watch(addresses ...channel.Address) {
	if c.client != nil {
		c.client.Watch(addresses...)
	}
}

func (c *controllers) Forget(addresses ...channel.Address) {
	if c.client != nil {
		c.client.Forget(addresses...)
	}
}

// instance lasts through a restart of the agent, and differs between machines even if one is the other's clone.
func instance() string {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	namespace, _ := os.Readlink("/proc/self/ns/net")
	return strings.TrimSpace(string(boot)) + " " + namespace
}
