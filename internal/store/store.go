// Package store keeps what operators have said in etcd, embedded or a cluster, and mirrors it in
// memory. Reads come from the mirror, which one watch keeps current; writes are transactions.
//
// Under the prefix, every value is JSON:
//
//	head                  the format, the fleet's revision, and the generation of each set
//	policy                the policy
//	overrides/GEN/NAME    the set of overrides
//	vms/GEN/ID            the set of VMs
//	tables/KIND/NAME      documents outside the intent, such as hosts and switches
//
// Every write of the intent also compares and writes head, which puts those writes in one order. A
// set is replaced at once by writing a new generation of it and then pointing head at that.
package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/smallfirst/smallfirst/internal/spec"
	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/wake"
	"github.com/smallfirst/smallfirst/policy"
)

// DefaultPrefix is where the keys go unless told otherwise.
const DefaultPrefix = "/smallfirst/"

const (
	// syncTimeout outlasts an election in an etcd with default settings.
	syncTimeout  = 3 * time.Second
	writeTimeout = 5 * time.Second
	bulkTimeout  = 2 * time.Minute
)

// Options say where the data is: in the cluster at Endpoints if there are any, or else in Dir.
type Options struct {
	Dir                string
	Endpoints          []string
	TLS                *tls.Config
	Username, Password string
	// Prefix lets several fleets share a cluster.
	Prefix string
	Logger *slog.Logger
}

// Store implements api.Store.
type Store struct {
	client *clientv3.Client
	prefix string
	log    *slog.Logger
	close  func()
	// writing queues this process's writes, which would otherwise only make each other retry.
	writing chan struct{}
	// rewatch and reload ask the goroutine that follows etcd to start its watch, or the mirror, anew.
	rewatch, reload wake.Signal
	history         *Table[spec.PolicyRevision]

	mu sync.Mutex
	// applied is the etcd revision that the mirror has reached.
	applied     int64
	head        head
	headVersion int64
	intent      *policy.Intent
	tables      map[string]*table
	// lastErr is why the last probe of etcd failed, or nil.
	lastErr                 error
	advanced, intentChanged broadcast
}

// Open starts the embedded etcd or connects to a cluster. A cluster need not be up yet.
func Open(ctx context.Context, options Options) (*Store, error) {
	s := &Store{
		prefix:  DefaultPrefix,
		log:     options.Logger,
		writing: make(chan struct{}, 1),
		rewatch: wake.NewSignal(),
		reload:  wake.NewSignal(),
		tables:  map[string]*table{},
	}
	if options.Prefix != "" {
		s.prefix = strings.TrimRight(options.Prefix, "/") + "/"
	}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	s.history = NewTable[spec.PolicyRevision](s, "policy-history")

	embedded, disconnect := len(options.Endpoints) == 0, func() {}
	var err error
	if embedded {
		s.client, disconnect, err = startEmbedded(ctx, options.Dir, s.log)
	} else {
		s.client, err = clientv3.New(clientv3.Config{
			Endpoints: options.Endpoints, TLS: options.TLS, Username: options.Username, Password: options.Password,
			DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: syncTimeout,
			Logger: zap.NewNop(),
			// gRPC would wait up to two minutes between attempts, long after etcd is back.
			DialOptions: []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{
				Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
				MinConnectTimeout: syncTimeout,
			})},
		})
	}
	if err != nil {
		return nil, err
	}

	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	var workers sync.WaitGroup
	s.close = func() {
		stop()
		workers.Wait()
		_ = s.client.Close() // reports only that it was cancelled
		disconnect()
	}
	loadTimeout := syncTimeout
	if embedded {
		loadTimeout = bulkTimeout
	}
	first, cancel := context.WithTimeout(ctx, loadTimeout)
	defer cancel()
	if err := s.load(first); embedded && err != nil || errors.Is(err, errFormat) {
		s.close()
		return nil, err
	} else if err != nil {
		s.setHealth(unavailable(err))
	}
	workers.Go(func() { s.follow(running) })
	workers.Go(func() { s.probe(running) })
	return s, nil
}

// Close stops the mirror, and the embedded etcd.
func (s *Store) Close() { s.close() }

// Client returns the connection to etcd, for leases and for transactions over a Table's keys.
func (s *Store) Client() *clientv3.Client { return s.client }

// Current returns the mirror's intent without asking etcd, or nil if none was ever loaded.
func (s *Store) Current() *policy.Intent {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.intent
}

// IntentChanged returns a channel that is closed when Current next changes.
func (s *Store) IntentChanged() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.intentChanged.wait()
}

// Err returns nil if etcd answered its last probe.
func (s *Store) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lastErr
}

// Intent implements api.Store.
func (s *Store) Intent(ctx context.Context) (*policy.Intent, error) {
	err := s.Err()
	if err == nil {
		err = s.Sync(ctx)
	}
	return s.Current(), err
}

func unavailable(cause error) error {
	switch {
	case cause == nil || errors.Is(cause, status.ErrUnavailable):
		return cause
	case errors.Is(cause, context.DeadlineExceeded):
		return fmt.Errorf("%w: etcd does not answer", status.ErrUnavailable)
	}
	return fmt.Errorf("%w: %w", status.ErrUnavailable, cause)
}

// broadcast wakes all who wait for it. Its owner's lock guards it.
type broadcast struct{ waiting chan struct{} }

func (s *broadcast) wait() <-chan struct{} {
	if s.waiting == nil {
		s.waiting = make(chan struct{})
	}
	return s.waiting
}

func (s *broadcast) notify() {
	if s.waiting != nil {
		close(s.waiting)
		s.waiting = nil
	}
}
