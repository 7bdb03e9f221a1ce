package api

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/smallfirst/smallfirst/internal/status"
)

// ErrSwitch is wrapped by the error of a switch that cannot be read. Its status is 502.
var ErrSwitch = status.ErrSwitch

const (
	// deleteWait is how long a DELETE waits for the switch to be restored, unless told otherwise.
	deleteWait = 5 * time.Second
	// planWait is how long a switch has to answer for a plan.
	planWait = 20 * time.Second
)

// Switches keeps the physical switches, for the handler. A precondition sees the switch's revision,
// or 0, and stops the write by returning an error.
type Switches interface {
	// Switches returns them all, sorted by name.
	Switches(ctx context.Context) []Switch
	Switch(ctx context.Context, name string) (Switch, error)
	PutSwitch(ctx context.Context, name string, config SwitchConfig, precondition func(revision int64) error) error
	// DeleteSwitch starts to restore a switch, which goes once that is done. With force it goes at once.
	DeleteSwitch(ctx context.Context, name string, force bool, precondition func(revision int64) error) error
	// AwaitSwitch returns a switch once it is not pending, or when ctx ends, which it may already have.
	AwaitSwitch(ctx context.Context, name string) (Switch, error)
	// PlanSwitch compares a switch with a proposed configuration, or with its own if that is nil.
	PlanSwitch(ctx context.Context, name string, proposed *SwitchConfig) (SwitchPlan, error)
}

func (h *handler) listSwitches(r *request) (reply, error) {
	return reply{body: page(r, h.Switches.Switches(r.Context()), func(s Switch) string { return s.Name }, nil)}, nil
}

func (h *handler) getSwitch(r *request) (reply, error) {
	s, err := h.Switches.Switch(r.Context(), r.variable("name"))
	return reply{body: s, version: s.Revision}, err
}

func readSwitch(r *request) (Switch, error) {
	s, err := readDocument[Switch](r, maxBody)
	if err == nil {
		err = r.takeName("name", &s.Name)
	}
	return s, err
}

func (h *handler) putSwitch(r *request) (reply, error) {
	s, err := readSwitch(r)
	if err != nil {
		return reply{}, err
	}
	if err := h.Switches.PutSwitch(r.Context(), s.Name, s.SwitchConfig, r.checkPrecondition); err != nil {
		return reply{}, err
	}
	s, err = h.awaitSwitch(r, r.wait)
	answer := reply{body: s, version: s.Revision}
	if r.query.Has("wait") && s.State != SwitchApplied && s.State != SwitchManual {
		answer.status = http.StatusAccepted
	}
	return answer, err
}

// deleteSwitch answers 200 once the switch is gone, and 202 with the switch while it is still being restored.
func (h *handler) deleteSwitch(r *request) (reply, error) {
	force, err := strconv.ParseBool(r.query.Get("force"))
	if err != nil && r.query.Has("force") {
		return reply{}, fieldProblemf(http.StatusBadRequest, "force", "must be true or false")
	}
	if err := h.Switches.DeleteSwitch(r.Context(), r.variable("name"), force, r.checkPrecondition); err != nil {
		return reply{}, err
	}
	wait := deleteWait
	if r.query.Has("wait") {
		wait = r.wait
	}
	s, err := h.awaitSwitch(r, wait)
	if errors.Is(err, ErrNotFound) {
		return reply{body: struct{}{}}, nil
	}
	return reply{status: http.StatusAccepted, body: s, version: s.Revision}, err
}

func (h *handler) awaitSwitch(r *request, wait time.Duration) (Switch, error) {
	ctx, cancel := h.waiting(r, wait)
	defer cancel()
	return h.Switches.AwaitSwitch(ctx, r.variable("name"))
}

func (h *handler) getSwitchPlan(r *request) (reply, error) { return h.planSwitch(r, nil) }

func (h *handler) proposeSwitch(r *request) (reply, error) {
	s, err := readSwitch(r)
	if err != nil {
		return reply{}, err
	}
	return h.planSwitch(r, &s.SwitchConfig)
}

func (h *handler) planSwitch(r *request, proposed *SwitchConfig) (reply, error) {
	ctx, cancel := h.waiting(r, planWait)
	defer cancel()
	plan, err := h.Switches.PlanSwitch(ctx, r.variable("name"), proposed)
	return reply{body: plan}, err
}
