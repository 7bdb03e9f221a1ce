package channel

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/smallfirst/smallfirst/internal/plan"
	"github.com/smallfirst/smallfirst/policy"
)

// fakeAgent sends whatever a test likes, over a real stream.
type fakeAgent struct {
	stream grpc.ClientStream
	*Session
}

func connectFake(t *testing.T, server *Server, hello string) (fakeAgent, error) {
	t.Helper()
	listener := bufconn.Listen(1 << 20)
	client, err := grpc.NewClient("passthrough:///controller", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.ForceCodec(frameCodec{})),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			conn, err := listener.DialContext(ctx)
			if err == nil {
				err = skipGreeting(ctx, conn)
			}
			return conn, err
		}))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	streams := make(chan grpc.ClientStream)
	go func() {
		stream, _ := client.NewStream(t.Context(), new(streamDescription(nil)), "/"+serviceName+"/"+methodName)
		_ = stream.SendMsg(new(frame(hello)))
		streams <- stream
	}()
	conn, _ := listener.Accept()
	_ = listener.Close()
	conn, isAgent, err := Greet(t.Context(), conn)
	if err != nil || !isAgent {
		t.Fatalf("the greeting found an agent: %t, %v", isAgent, err)
	}
	session, err := server.Accept(t.Context(), conn)
	return fakeAgent{<-streams, session}, err
}

const hello = `{"Hello":{"Protocol":1,"Name":"hv1"}}`

func (a fakeAgent) say(message string) { _ = a.stream.SendMsg(new(frame(message))) }

func TestAgentThatMisbehavesLosesOnlyItsOwnConnection(t *testing.T) {
	owning := func(fields string) string { return `{"Queued":true,"Tenure":1,` + fields + `}` }
	for cause, misbehave := range map[string]func(fakeAgent){
		"malformed":    func(a fakeAgent) { a.say("\x00garbage") },
		"exceeded max": func(a fakeAgent) { a.say(strings.Repeat("[", 1<<20)) },
		"larger than":  func(a fakeAgent) { a.say(strings.Repeat(" ", maxMessageBytes+1)) },
		"50000 objects": func(a fakeAgent) {
			a.say(owning(`"Status":{"Bridges":[` + strings.Repeat("null,", maxObjects) + `{}]}`))
		},
		"no interface":  func(a fakeAgent) { a.say(owning(`"Facts":{"Bridges":[{"Ports":[{"Name":"tap0"}]}]}`)) },
		"invalid state": func(a fakeAgent) { a.say(owning(`"Status":{"Bridges":[{"state":"fine"}]}`)) },
		"listed twice": func(a fakeAgent) {
			a.say(owning(`"Status":{"Bridges":[{"state":"tagging","guests":[{"port":"a"},{"port":"a"}]}]}`))
		},
		"no problem's code": func(a fakeAgent) { a.say(owning(`"Status":{"Problems":[{"code":"a\"b"}]}`)) },
		"longer than": func(a fakeAgent) {
			a.say(owning(`"Status":{"Problems":[{"code":"a","message":"` + strings.Repeat("x", 5000) + `"}]}`))
		},
		"nobody asked":      func(a fakeAgent) { a.say(`{"Pairs":{"Request":1,"Last":true}}`) },
		"stopped answering": func(fakeAgent) { time.Sleep(silence) },
		"messages or": func(a fakeAgent) {
			for range messageBurst + 1 {
				a.say("{}")
			}
		},
		"watches more": func(a fakeAgent) {
			addr := netip.MustParseAddr("10.0.0.0")
			for range 4 {
				m := up{Queued: true, Tenure: 1}
				for range maxAddresses/4 + 1 {
					addr = addr.Next()
					m.Watch = append(m.Watch, Address{Addr: addr})
				}
				data, _ := json.Marshal(m)
				a.say(string(data))
			}
		},
	} {
		t.Run(cause, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server := NewServer(256)
				defer server.Close()
				bad, _ := connectFake(t, server, hello)
				misbehave(bad)
				good, _ := connectFake(t, server, hello)
				<-bad.Done()
				if !strings.Contains(bad.Err().Error(), cause) {
					t.Errorf("it was dropped because: %v", bad.Err())
				}
				good.say(`{"Queued":true,"Tenure":1}`)
				synctest.Wait()
				if ours, _ := good.Ownership(); !ours || good.Err() != nil {
					t.Errorf("the other agent has %v", good.Err())
				}
			})
		})
	}
}

func TestAgentOfAnotherProtocolIsRefused(t *testing.T) {
	server := NewServer(256)
	defer server.Close()
	if _, err := connectFake(t, server, `{"Hello":{"Protocol":2}}`); err == nil || !strings.Contains(err.Error(), "upgrade the controllers") {
		t.Errorf("got %v", err)
	}
}

func TestAgentCannotConfirmWhatItWasNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := NewServer(256)
		defer server.Close()
		agent, _ := connectFake(t, server, hello)
		agent.say(`{"Queued":true,"Tenure":1,"Facts":{},"Status":{}}`)
		synctest.Wait()
		intent := policy.NewIntent(5, policy.Default(), nil, nil)
		agent.Apply(t.Context(), plan.Make(intent, *agent.Facts()), plan.ResolverOf(intent))
		synctest.Wait()
		for claimed, want := range map[int]int64{5: 5, 6: 0, -1: 0} {
			agent.say(fmt.Sprintf(`{"Queued":true,"Tenure":1,"Revision":%d}`, claimed))
			if synctest.Wait(); agent.Status().Revision != want {
				t.Errorf("a claim of revision %d counts as %d", claimed, agent.Status().Revision)
			}
		}
	})
}

func TestTargetsAreSpeltAsManagersAre(t *testing.T) {
	for text, want := range map[string]string{
		"ssl:192.0.2.10:6640": "192.0.2.10:6640", "TCP:192.0.2.10": "192.0.2.10:6640", "ssl:[2001:db8::1]:7": "[2001:db8::1]:7",
		"tcp:[::1]": "[::1]:6640", "ssl:controller.example": "controller.example:6640",
		"192.0.2.10:6640": "", "ptcp:6640": "", "tcp:": "", "tcp:a:70000": "", "tcp://192.0.2.10:6640": "",
	} {
		if got, err := parseTarget(text); got.address != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q, %v", text, got.address, err)
		}
	}
}

func FuzzTargetIsAnAddressOrAnError(f *testing.F) {
	f.Add("ssl:[2001:db8::1]:7")
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := parseTarget(text); err == nil {
			if _, _, err := net.SplitHostPort(got.address); err != nil {
				t.Errorf("%q gives %q: %v", text, got.address, err)
			}
		}
	})
}

func FuzzWhatIsTakenCanBePlanned(f *testing.F) {
	f.Add([]byte(`{"Facts":{"Bridges":[{"Enrolled":true,"Ports":[{"Role":"uplink","Why":5,"Interfaces":[{"Number":1}]}]}]}}`))
	intent := policy.NewIntent(1, policy.Default(), nil, nil)
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := decodeUp(data); err == nil && m.Facts != nil {
			if planned := plan.Make(intent, *m.Facts); len(planned.Bridges) > len(m.Facts.Bridges) {
				t.Errorf("%d bridges were planned", len(planned.Bridges))
			}
		}
	})
}
