package txqueue

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/smallfirst/smallfirst/internal/host/setting"
	"github.com/smallfirst/smallfirst/policy"
)

// nicDelay is the longest that a small packet should wait inside the NIC,
// where nothing can overtake.
const nicDelay = 300 * time.Microsecond

func bytesIn(d time.Duration, rate policy.Rate) policy.Size {
	return policy.Size(int64(rate) / 8 * d.Microseconds() / 1e6)
}

func byteLimits(link device, rate policy.Rate) []setting.Setting {
	limit := strconv.FormatInt(int64(max(bytesIn(nicDelay, rate), 2*link.frame)), 10)
	var settings []setting.Setting
	for queue := range link.transmitQueues {
		knob := byteLimitKnob{link.index, queue}
		s := setting.Setting{Target: link.name, Name: fmt.Sprint("byte limit of tx-", queue), Knob: knob}
		switch err := link.byteLimitErr; {
		case errors.Is(err, setting.ErrGone):
			return []setting.Setting{{Target: s.Target, Name: "byte limit", Reason: "the driver has no byte queue limits"}}
		case err != nil:
			return []setting.Setting{{Target: s.Target, Name: "byte limit", Reason: err.Error()}}
		case rate == 0:
			s.Reason = unknownSpeed
		default:
			s.Want, s.Reason = limit, fmt.Sprintf("%v at %v, and at least two frames", nicDelay, rate)
			s.Write = func() error { return knob.Restore(setting.Value{Text: limit}) }
		}
		settings = append(settings, s)
	}
	return settings
}
