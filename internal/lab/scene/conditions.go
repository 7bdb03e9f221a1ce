package scene

import (
	"fmt"
	"strings"

	"github.com/smallfirst/smallfirst/internal/lab"
)

// Same is a condition: two texts are equal.
func Same(got, want string) error {
	if got != want {
		return fmt.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
	return nil
}

// Contains is a condition: the text holds the part.
func Contains(text, part string) error {
	if !strings.Contains(text, part) {
		return fmt.Errorf("%q is not in:\n%s", part, text)
	}
	return nil
}

// Lacks is a condition: the text does not hold the part.
func Lacks(text, part string) error {
	if strings.Contains(text, part) {
		return fmt.Errorf("%q is in:\n%s", part, text)
	}
	return nil
}

// Count is a condition: there are so many packets.
func Count(packets lab.Packets, want int) error {
	if len(packets) != want {
		return fmt.Errorf("%d packets have arrived, not %d", len(packets), want)
	}
	return nil
}

// Whole is a condition: every message arrived.
func Whole(d lab.Delivery) error {
	if d.Lost() > 0 {
		return fmt.Errorf("%d of %d messages were lost", d.Lost(), d.Sent)
	}
	return nil
}
