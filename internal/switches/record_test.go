package switches

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

func TestFormat1KeepsItsLedger(t *testing.T) {
	const stored = `{"format":1,"revision":3,"stamp":"X","small_dscp":46,"touched":true,
		"config":{"driver":"sonic","address":"tor:8080","ports":[{"name":"Ethernet0","trust":true}]},
		"ledger":{"QUEUE/Ethernet0|5/scheduler":"scheduler.0"}}`
	var r record
	if err := json.Unmarshal([]byte(stored), &r); err != nil || r.check("tor") != nil || !r.Touched {
		t.Fatalf("got %+v, %v, %v", r, err, r.check("tor"))
	}
	if got := r.Ledger["QUEUE/Ethernet0|5/scheduler"]; got != "scheduler.0" {
		t.Errorf("the ledger restores the queue to %q", got)
	}
	if r.Format++; r.check("tor") == nil || !strings.Contains(r.check("tor").Error(), "format 2") {
		t.Errorf("a later format gives %v", r.check("tor"))
	}
}

type fakeFleet struct {
	Fleet
	rollout status.Rollout
}

func (f fakeFleet) Rollout(int64) status.Rollout { return f.rollout }

func TestOldDSCPStaysSmallWhileAHostMaySendIt(t *testing.T) {
	p := policy.Default()
	p.SmallDSCP, p.LargeDSCP = 34, 40
	intent := policy.NewIntent(2, p, nil, nil)
	for _, test := range []struct {
		rollout status.Rollout
		want    []int
	}{
		{status.Rollout{}, []int{40, 46}},
		{status.Rollout{Complete: true, Offline: 1}, []int{46}},
		{status.Rollout{Complete: true}, nil},
	} {
		w := worker{fleet: fakeFleet{rollout: test.rollout}}
		if got := w.oldDSCPsInUse(intent, []int{34, 40, 46}); !slices.Equal(got, test.want) {
			t.Errorf("%+v: got %v, want %v", test.rollout, got, test.want)
		}
	}
}
