package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/credentials"
	"github.com/smallfirst/smallfirst/internal/textfile"
)

// liveCredentials are the tokens and certificates that serve checks peers against. They can be read
// again while it runs; a connection keeps the certificate that it started with.
type liveCredentials struct {
	settings *Settings
	tokens   atomic.Pointer[api.Tokens]
	rest     atomic.Pointer[tls.Config]
	ovs      atomic.Pointer[tls.Config]
}

// load reads all the files, and changes nothing if one is wrong.
func (c *liveCredentials) load() error {
	s := c.settings
	var tokens *api.Tokens
	if s.tokensFile != "" {
		text, err := textfile.Read(s.tokensFile, credentials.MaxFileSize)
		if err != nil {
			return err
		}
		if tokens, err = api.ParseTokens(text); err != nil {
			return fmt.Errorf("%s: %w", s.tokensFile, err)
		}
	}
	rest, err := s.restTLS.Load()
	if err != nil {
		return err
	}
	ovs, err := s.ovsTLS.Load()
	if err != nil {
		return err
	}
	if ovs != nil {
		ovs.ClientAuth, ovs.ClientCAs = tls.RequireAndVerifyClientCert, ovs.RootCAs
		// A resumed session would outlive a change of CA.
		ovs.SessionTicketsDisabled = true
	}
	c.tokens.Store(tokens)
	c.rest.Store(rest)
	c.ovs.Store(ovs)
	return nil
}

// reloadOnHangup starts to catch SIGHUP, and returns the loop that acts on it.
func (c *liveCredentials) reloadOnHangup(log *slog.Logger) func(context.Context) {
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	return func(ctx context.Context) {
		for {
			select {
			case <-hangup:
				if err := c.load(); err != nil {
					log.Error("keeping the old tokens and certificates", "error", err)
				} else {
					log.Info("read the tokens and certificates again")
				}
			case <-ctx.Done():
				return
			}
		}
	}
}

// reloadingTLS returns a configuration that takes the newest one at each handshake, or nil without TLS.
func reloadingTLS(newest *atomic.Pointer[tls.Config]) *tls.Config {
	if newest.Load() == nil {
		return nil
	}
	config := newest.Load().Clone()
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return newest.Load(), nil }
	return config
}
