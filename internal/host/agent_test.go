package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/internal/host/txqueue"
	"github.com/smallfirst/smallfirst/internal/host/vswitch"
	"github.com/smallfirst/smallfirst/internal/wake"
)

// fakeAgent asks for queues, and classifies nothing.
type fakeAgent struct {
	queues  *Queues
	reports chan map[string]string
}

func (*fakeAgent) Run(context.Context, wake.Signal) error        { return nil }
func (*fakeAgent) Check(context.Context) []setting.Result        { return nil }
func (a *fakeAgent) Queues() *Queues                             { return a.queues }
func (a *fakeAgent) Report(_ *Queues, lacking map[string]string) { a.reports <- lacking }
func (*fakeAgent) Remove() []setting.Result {
	return []setting.Result{{Target: "tap0", Setting: "classifier", State: setting.Restored}}
}

func TestAnAgentDecidesTheQueues(t *testing.T) {
	dir := t.TempDir()
	queue, agent := fakeQueue{filepath.Join(dir, "eth0")}, &fakeAgent{reports: make(chan map[string]string, 10)}
	check(t, os.WriteFile(queue.Path, []byte("default"), 0o600))
	h, _ := newHelper(Options{StateDir: dir, Uplinks: []string{"eth0"}, SmallDSCP: 46, Agent: agent}, vswitch.View{}, io.Discard)
	h.planQueues = func(u txqueue.Uplink, dscp uint8) []setting.Setting {
		root := setting.Setting{Target: u.Name, Name: txqueue.RootQueue}
		switch u.Name {
		case "bond0":
			root.Target, root.Reason = "eth1", "someone else's"
		case "eth9":
			root.Name, root.Err = "queue", errors.New("no such interface")
		default:
			root.Knob, root.Want = queue, fmt.Sprint("DSCP ", dscp)
			root.Write = func() error { return setting.WriteFile(queue.Path, root.Want) }
		}
		return []setting.Setting{root}
	}
	pass := func(asked Queues, want string) (lacking map[string]string) {
		t.Helper()
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		agent.queues = &asked
		check(t, h.Run(ctx, nil))
		if got, _ := queue.Read(); got.Text != want {
			t.Errorf("asked for %+v, and got %q", asked, got.Text)
		}
		return <-agent.reports
	}
	uplinks := []txqueue.Uplink{{Name: "eth0"}, {Name: "bond0"}, {Name: "eth9"}}
	lacking := pass(Queues{Uplinks: uplinks, SmallDSCP: 34}, "DSCP 34")
	if want := map[string]string{"bond0": "eth1: someone else's", "eth9": "eth9: no such interface"}; !maps.Equal(lacking, want) {
		t.Errorf("reported %q", lacking)
	}
	pass(Queues{Undecided: "no policy"}, "DSCP 34")
	pass(Queues{}, "default")

	pass(Queues{Uplinks: uplinks[:1], SmallDSCP: 34}, "DSCP 34")
	results, err := h.Restore()
	check(t, err)
	wantResults(t, results, "eth0 root queue restored", "tap0 classifier restored")
}
