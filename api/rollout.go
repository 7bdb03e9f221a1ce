package api

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/smallfirst/smallfirst/internal/jsonmerge"
	"github.com/smallfirst/smallfirst/policy"
)

// intent returns the newest intent, or while the store is down the last one seen, marked as stale.
func (h *handler) intent(r *request) (*policy.Intent, error) {
	intent, err := h.Store.Intent(r.Context())
	if intent == nil {
		return nil, err
	}
	if err != nil {
		r.header.Set("Smallfirst-Stale", "true")
	}
	return intent, nil
}

func (h *handler) getRollout(r *request) (reply, error) {
	intent, err := h.intent(r)
	if err != nil {
		return reply{}, err
	}
	revision := intent.Revision()
	if r.query.Has("revision") {
		revision, err = strconv.ParseInt(r.query.Get("revision"), 10, 64)
		if err != nil || revision < 1 || revision > intent.Revision() {
			return reply{}, fieldProblemf(http.StatusBadRequest, "revision", "must be from 1 to %d", intent.Revision())
		}
	}
	return reply{body: h.awaitRollout(r, revision)}, nil
}

func (h *handler) awaitRollout(r *request, revision int64) Rollout {
	ctx, cancel := h.waiting(r, r.wait)
	defer cancel()
	return h.Fleet.AwaitRollout(ctx, revision)
}

// waiting returns a context that ends with the wait, the request or the server.
func (h *handler) waiting(r *request, wait time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(r.Context(), wait)
	go func() {
		select {
		case <-h.Stopping:
			cancel()
		case <-ctx.Done():
		}
	}()
	return ctx, cancel
}

// written answers a write with its document, if it has one, and its receipt laid over that. It
// first waits for the hosts if the request asks for it.
func (h *handler) written(r *request, revision int64, document any) (reply, error) {
	answer, receipt := reply{version: revision}, Receipt{Revision: revision}
	if r.release != nil {
		r.release()
	}
	if r.query.Has("wait") {
		rollout := h.awaitRollout(r, revision)
		receipt.Laggards, receipt.LateSwitches = rollout.Laggards(), rollout.LateSwitches
		if !rollout.Complete {
			answer.status = http.StatusAccepted
		}
	}
	fields, err := jsonmerge.Fields(document, receipt)
	if err != nil {
		return reply{}, err
	}
	answer.body = fields
	return answer, nil
}
