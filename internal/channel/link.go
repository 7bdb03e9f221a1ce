package channel

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v5"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/smallfirst/smallfirst/internal/wake"
)

const dialTimeout = 10 * time.Second

type target struct {
	text, address string
	secure        bool
}

func parseTarget(text string) (target, error) {
	const defaultPort = "6640"
	scheme, address, _ := strings.Cut(strings.TrimSpace(text), ":")
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = strings.Trim(address, "[]"), ""
	}
	port, scheme = cmp.Or(port, defaultPort), strings.ToLower(scheme)
	number, notPort := strconv.ParseUint(port, 10, 16)
	if scheme != "tcp" && scheme != "ssl" || host == "" || notPort != nil || number == 0 || strings.ContainsAny(host, "/ []") {
		return target{}, fmt.Errorf("a controller is written as ssl:192.0.2.10:6640 or tcp:127.0.0.1:6640, not %.100q", text)
	}
	return target{text: text, address: net.JoinHostPort(host, port), secure: scheme == "ssl"}, nil
}

// link is an agent's connection to one controller, made again and again.
type link struct {
	client *Client
	target target
	// due is raised when there may be something to send.
	due wake.Signal
	// err is why it is not connected. The client's mutex guards it.
	err error
}

var errNotYet = errors.New("it has not answered yet")

func (l *link) run(ctx context.Context) {
	pauses := backoff.ExponentialBackOff{InitialInterval: 100 * time.Millisecond, MaxInterval: 2 * time.Second, Multiplier: 2, RandomizationFactor: 0.3}
	l.setError(errNotYet)
	for {
		start := time.Now()
		err := l.serve(ctx)
		if ctx.Err() != nil {
			return
		}
		if l.setError(err); time.Since(start) > silence {
			pauses.Reset()
		}
		select {
		case <-time.After(pauses.NextBackOff()):
		case <-ctx.Done():
			return
		}
	}
}

// setError also gives up the link's place in the queue, and logs a change of state once.
func (l *link) setError(err error) {
	c := l.client
	c.mu.Lock()
	defer c.mu.Unlock()
	switch before := l.err; {
	case err == nil:
		c.options.Logger.Info("connected to a controller", "controller", l.target.text)
	case !errors.Is(err, errNotYet) && (before == nil || errors.Is(before, errNotYet)):
		c.options.Logger.Warn("not connected to a controller", "controller", l.target.text, "error", err)
	}
	if l.err = err; err != nil {
		c.reorder(func(queue []*link) []*link { return without(queue, l) })
	}
}

func (l *link) dial(ctx context.Context) (conn net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	options, dial := l.client.options, new(net.Dialer).DialContext
	if options.Dial != nil {
		dial = options.Dial
	}
	var config *tls.Config
	if l.target.secure {
		if options.TLS == nil {
			return nil, errors.New("an ssl: controller needs a certificate")
		}
		if config, err = options.TLS(); err != nil {
			return nil, err
		}
	}
	if conn, err = dial(ctx, "tcp", l.target.address); err != nil {
		return nil, err
	}
	if config != nil {
		conn = tls.Client(conn, config)
	}
	if err := skipGreeting(ctx, conn); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func (l *link) serve(ctx context.Context) error {
	conn, err := l.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	// The connection has its TLS already, and gRPC gets no other.
	unused := make(chan net.Conn, 1)
	unused <- conn
	close(unused)
	client, err := grpc.NewClient("passthrough:///controller", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.ForceCodec(frameCodec{}), grpc.MaxCallRecvMsgSize(4*maxMessageBytes)),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if conn := <-unused; conn != nil {
				return conn, nil
			}
			return nil, net.ErrClosed
		}))
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, hangUp := context.WithCancelCause(ctx)
	defer hangUp(nil)
	silent := time.AfterFunc(silence, func() { hangUp(errors.New("the controller has stopped answering")) })
	defer silent.Stop()
	group, streaming := errgroup.WithContext(ctx)
	stream, err := client.NewStream(streaming, new(streamDescription(nil)), "/"+serviceName+"/"+methodName)
	if err == nil {
		requests := make(chan uint64, 1)
		group.Go(func() error { return l.receive(stream, silent, requests) })
		group.Go(func() error {
			// Receiving tells why a stream has ended. Sending does not.
			_ = l.send(streaming, stream, requests)
			return nil
		})
		err = group.Wait()
	}
	return cmp.Or(context.Cause(ctx), err)
}

func (l *link) receive(stream grpc.ClientStream, silent *time.Timer, requests chan<- uint64) error {
	for first := true; ; first = false {
		var data frame
		var m down
		if err := stream.RecvMsg(&data); err != nil {
			return err
		}
		if err := json.Unmarshal(data, &m); err != nil {
			return err
		}
		if m.Refusal != "" {
			return fmt.Errorf("turned away: %s", m.Refusal)
		}
		if silent.Reset(silence); first {
			l.setError(nil)
		}
		if l.client.receive(l, m); m.AskPairs != 0 {
			select {
			case requests <- m.AskPairs:
			default: // a controller asks once at a time
			}
		}
	}
}

func (l *link) send(ctx context.Context, stream grpc.ClientStream, requests <-chan uint64) error {
	messages, bytes := rate.NewLimiter(messagesPerSecond/2, messageBurst/2), rate.NewLimiter(bytesPerSecond/2, byteBurst/2)
	write := func(m up) error {
		data, err := json.Marshal(m)
		if err == nil && m.Pairs == nil {
			err = errors.Join(messages.Wait(ctx), bytes.WaitN(ctx, min(len(data), bytes.Burst())))
		}
		if err != nil {
			return err
		}
		return stream.SendMsg(new(frame(data)))
	}
	options := l.client.options
	err := write(up{Hello: &Hello{Protocol: protocol, Name: options.Name, Instance: options.Instance, Version: options.Version}})
	beat := time.NewTimer(heartbeat)
	defer beat.Stop()
	for was := (told{}); err == nil; {
		overdue := false
		select {
		case <-ctx.Done():
			return nil
		case request := <-requests:
			err = l.sendPairs(request, write)
			continue
		case <-l.due:
		case <-beat.C:
			overdue = true
		}
		if m, news := l.client.next(l, &was); news || overdue {
			err = write(m)
			beat.Reset(heartbeat)
		}
	}
	return err
}

func (l *link) sendPairs(request uint64, write func(up) error) error {
	const batchPairs = batchItems / 2 // each may have many addresses
	pairs := l.client.options.Pairs()
	for batch := range slices.Chunk(pairs[:min(len(pairs), maxPairs)], batchPairs) {
		if err := write(up{Pairs: &pairBatch{Request: request, Items: batch}}); err != nil {
			return err
		}
	}
	return write(up{Pairs: &pairBatch{Request: request, Last: true}})
}
