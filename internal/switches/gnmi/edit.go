package gnmi

import (
	"context"
	"encoding/json"
	"slices"

	pb "github.com/openconfig/gnmi/proto/gnmi"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/internal/switches/driver"
)

// An Edit collects the changes of one gNMI Set. A switch takes its deletions, then its replacements, then its
// updates, all or none.
type Edit struct {
	conn    *Conn
	request pb.SetRequest
	Changes []status.SwitchChange
}

// NewEdit returns a Set with nothing in it yet.
func NewEdit(conn *Conn) *Edit { return &Edit{conn: conn} }

// ReverseDeletions makes the deletion that was added last go first.
func (e *Edit) ReverseDeletions() { slices.Reverse(e.request.Delete) }

// Remove deletes what is at a path.
func (e *Edit) Remove(p Path) {
	e.request.Delete = append(e.request.Delete, e.conn.wirePath(p))
	e.Changes = append(e.Changes, status.SwitchChange{Action: driver.ActionRemove, Target: p.String()})
}

// Replace makes what is at a path exactly value.
func (e *Edit) Replace(p Path, value any, exists bool) {
	e.request.Replace = append(e.request.Replace, e.write(p, value, exists))
}

// Update merges value into what is at a path.
func (e *Edit) Update(p Path, value any, exists bool) {
	e.request.Update = append(e.request.Update, e.write(p, value, exists))
}

func (e *Edit) write(p Path, value any, exists bool) *pb.Update {
	// Trees hold only strings, numbers, lists and other trees, so this cannot fail.
	text, _ := json.Marshal(value)
	action := driver.ActionAdd
	if exists {
		action = driver.ActionChange
	}
	e.Changes = append(e.Changes, status.SwitchChange{Action: action, Target: p.String(), Value: string(text)})
	return &pb.Update{Path: e.conn.wirePath(p), Val: &pb.TypedValue{Value: &pb.TypedValue_JsonIetfVal{JsonIetfVal: text}}}
}

// Apply sends the Set.
func (e *Edit) Apply(ctx context.Context) error {
	if _, err := pb.NewGNMIClient(e.conn).Set(e.conn.authenticated(ctx), &e.request); err != nil {
		return describeError("writing", err)
	}
	return nil
}
