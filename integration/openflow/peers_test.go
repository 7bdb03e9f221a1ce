//go:build integration

package openflow

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/smallfirst/smallfirst/api"
	"github.com/smallfirst/smallfirst/internal/lab"
	"github.com/smallfirst/smallfirst/internal/lab/scene"
)

func TestControlDropsBadPeersAndNobodyElse(t *testing.T) {
	s := scene.New(t)
	stranger := s.AddMachine("stranger")
	messages := map[string][]byte{
		"nothing": nil,
		"garbage": bytes.Repeat([]byte("\x00\xffgarbage"), 100),
		"huge":    append([]byte(`{"id":1,"result":"`), bytes.Repeat([]byte("x"), 20<<20)...),
		"deep":    bytes.Repeat([]byte("["), 1<<20),
		"half":    {6, 0, 0xff, 0xff, 0, 0, 0, 1},
	}
	var peers sync.WaitGroup
	for _, port := range []string{"6640", "6653"} {
		for name, message := range messages {
			conn, err := stranger.Dial("tcp", net.JoinHostPort(s.Controller.Address.String(), port))
			s.Check(err)
			s.Check(conn.SetDeadline(time.Now().Add(lab.Patience)))
			peers.Go(func() {
				defer conn.Close()
				_, _ = conn.Write(message)
				if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
					t.Errorf("the peer that sent %s to port %s kept its connection", name, port)
				}
			})
		}
	}
	s.AssertTagging(s.VM1)
	peers.Wait()
	s.AssertTagging(s.VM2)
	s.Check(scene.Lacks(s.Controller.Log(), "disconnected"))
}

func TestControlTurnsAwayASecondHostOfTheSameName(t *testing.T) {
	s := scene.New(t)
	clone := s.Lab.AddHost("clone")
	clone.Vsctl("set", "open_vswitch", ".", "external_ids:system-id=hv1")
	clone.AddBridge("br0").Enrol(s.Controller)
	s.Check(scene.Contains(s.AwaitProblem("duplicate_name").Message, clone.Address.String()))
	s.Check(scene.Same(clone.Vsctl("get-controller", "br0"), ""))
	s.AwaitState(api.BridgeTagging)
	s.AssertTagging(s.VM1)
}
