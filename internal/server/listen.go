package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"

	"golang.org/x/net/netutil"
)

const (
	maxRESTConnections = 1024
	// AnswerTimeout covers the slowest request: a bulk write that queues, and then waits for hosts.
	AnswerTimeout = 5 * time.Minute
	drainTimeout  = 5 * time.Second
)

type listeners struct{ rest, ovsdb, openflow net.Listener }

// listen checks all three addresses before it binds any.
func listen(s *Settings, log *slog.Logger) (l listeners, err error) {
	ovsProtection := []string{"ovs-cert", "ovs-key", "ovs-ca"}
	ports := []struct {
		flag       string
		protection []string
		listener   *net.Listener
		addr       *net.TCPAddr
	}{
		{flag: "listen", protection: []string{"tokens-file", "tls-cert", "tls-key"}, listener: &l.rest},
		{flag: "ovsdb-listen", protection: ovsProtection, listener: &l.ovsdb},
		{flag: "openflow-listen", protection: ovsProtection, listener: &l.openflow},
	}
	for i, port := range ports {
		var exposed bool
		if ports[i].addr, exposed, err = s.resolve(port.flag, port.protection...); err != nil {
			return l, err
		}
		if exposed {
			log.Warn("listening beyond loopback without protection, as --insecure allows", "flag", port.flag, "lacks", strings.Join(s.missing(port.protection...), ", "))
		}
	}
	for _, port := range ports {
		if *port.listener, err = net.Listen("tcp", port.addr.String()); err != nil {
			l.close()
			if errors.Is(err, syscall.EADDRINUSE) {
				return l, fmt.Errorf("%s is in use; stop what listens there, or give another address with --%s", port.addr, port.flag)
			}
			return l, fmt.Errorf("--%s: %w", port.flag, err)
		}
	}
	return l, nil
}

func (l listeners) close() {
	for _, listener := range []net.Listener{l.rest, l.ovsdb, l.openflow} {
		if listener != nil {
			listener.Close()
		}
	}
}

// serveREST answers until ctx ends, and then lets the requests that have started finish.
func serveREST(ctx context.Context, listener net.Listener, tlsConfig *tls.Config, handler http.Handler, log *slog.Logger) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       2 * time.Minute,
		WriteTimeout:      AnswerTimeout,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    32 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	listener = netutil.LimitListener(listener, maxRESTConnections)
	if tlsConfig != nil {
		listener = tls.NewListener(listener, tlsConfig)
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	if server.Shutdown(draining) != nil {
		return server.Close()
	}
	return nil
}
