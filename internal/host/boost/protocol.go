package boost

import (
	"encoding/json"
	"io"

	"github.com/smallfirst/smallfirst/internal/host/sched"
)

// The supervisor and the booster exchange one JSON document a packet, over a
// socket pair. Each request has one reply.

type request struct {
	Budget *Budget        `json:"budget,omitempty"`
	Add    *managedThread `json:"add,omitempty"`
	Remove int            `json:"remove,omitempty"`
}

// managedThread is a thread that the booster may promote.
type managedThread struct {
	sched.ID
	ResetOnFork bool `json:"reset_on_fork"` // as it was before we came
}

type reply struct {
	Error string `json:"error,omitempty"`
	Stats Stats  `json:"stats"`
	// Dropped names a thread that the booster has given up, for Error.
	Dropped int `json:"dropped,omitempty"`
}

// Stats counts the booster's work.
type Stats struct {
	Threads, Boosted      int
	Promotions, Demotions uint64
}

func send(socket io.Writer, message any) error { return json.NewEncoder(socket).Encode(message) }

func receive(socket io.Reader, message any) error {
	var packet [1024]byte
	n, err := socket.Read(packet[:])
	if err != nil {
		return err
	}
	return json.Unmarshal(packet[:n], message)
}
