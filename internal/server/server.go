// Package server is "smallfirst serve". It reads the settings, binds the listeners, keeps tokens
// and certificates fresh, and wires the store, the fleet, the controller, the switch registry and
// the REST API together.
package server

import (
	"context"
	"io"
	"log/slog"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/cli"
	"github.com/smallfirst/smallfirst/internal/config"
	"github.com/smallfirst/smallfirst/internal/controller"
	"github.com/smallfirst/smallfirst/internal/dashboard"
	"github.com/smallfirst/smallfirst/internal/fleet"
	"github.com/smallfirst/smallfirst/internal/store"
	"github.com/smallfirst/smallfirst/internal/switches"
)

// Run completes the settings, whose flags have been parsed, and serves until ctx ends. It logs to stderr.
func Run(ctx context.Context, s *Settings, stderr io.Writer) error {
	if err := s.complete(); err != nil {
		return err
	}
	log := s.logger(stderr)
	for _, warning := range config.Misspelt(s.flags) {
		log.Warn(warning)
	}
	return serve(ctx, s, log)
}

func serve(ctx context.Context, s *Settings, log *slog.Logger) error {
	creds := &liveCredentials{settings: s}
	if err := creds.load(); err != nil {
		return err
	}
	reload := creds.reloadOnHangup(log)
	storeOptions, err := s.storeOptions(log)
	if err != nil {
		return err
	}
	ports, err := listen(s, log)
	if err != nil {
		return err
	}
	defer ports.close()
	state, err := store.Open(ctx, storeOptions)
	if err != nil {
		return err
	}
	defer state.Close()

	s.switches.Logger = log
	registry := switches.NewManager(state, s.switches)
	node := fleet.New(fleet.Options{
		Store: state, Name: s.name, Version: cli.Version(), Logger: log,
		BeforeApply: registry.BeforeApply, LateSwitches: registry.Late,
	})
	hosts, err := controller.New(controller.Options{
		Layout: s.layout, Advertise: s.advertise, TLS: reloadingTLS(&creds.ovs), MaxHosts: s.maxHosts, Logger: log,
		Placement: node, OnHost: node.OnHost, OnLeave: node.OnLeave,
	})
	if err != nil {
		return cli.Usagef("--%w", err)
	}
	node.Attach(hosts)

	group, ctx := errgroup.WithContext(ctx)
	metrics := newMetrics(node, hosts.Stats)
	metrics.registry.MustRegister(registry)
	rest := api.Options{
		Store: state, Fleet: node, Switches: registry, AllowedHosts: s.allowedHosts,
		Metrics: metrics.handler(), Dashboard: dashboard.Handler(), Observe: metrics.observe, Stopping: ctx.Done(), Logger: log,
	}
	if s.tokensFile != "" {
		rest.Tokens = creds.tokens.Load
	}
	run := func(work func(context.Context)) {
		group.Go(func() error {
			work(ctx)
			return nil
		})
	}
	run(reload)
	run(node.Run)
	run(func(ctx context.Context) { registry.Run(ctx, node) })
	group.Go(func() error { return hosts.Serve(ctx, ports.ovsdb, ports.openflow) })
	group.Go(func() error { return serveREST(ctx, ports.rest, reloadingTLS(&creds.rest), api.NewHandler(rest), log) })

	where := s.dataDir
	if len(s.etcd) > 0 {
		where = strings.Join(s.etcd, ", ")
	}
	log.Info("serving", "version", cli.Version(), "rest", ports.rest.Addr().String(),
		"ovsdb", ports.ovsdb.Addr().String(), "openflow", ports.openflow.Addr().String(), "store", where)
	defer log.Info("stopped; hosts go on tagging")
	return group.Wait()
}
