// Package wake lets any goroutine tell a loop that there is something to look at.
package wake

// Signal is read by one loop. Several raises may count as one.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
