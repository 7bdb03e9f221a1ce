package driver

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// DSCPCount is how many DSCPs there are.
const DSCPCount = 64

// Tags are the DSCPs that a switch tells apart. While the policy's small DSCP changes, the old and
// the new one are both small.
type Tags struct {
	Small []int `json:"small"`
	Large int   `json:"large"`
}

// Control returns the DSCPs of routing protocols, less any that the policy has taken for itself.
func (t Tags) Control() []int {
	return slices.DeleteFunc([]int{48, 56}, func(d int) bool { return d == t.Large || slices.Contains(t.Small, d) })
}

// SettledLarge returns the large DSCP, unless it is still small for hosts that have yet to change.
func (t Tags) SettledLarge() []int {
	if slices.Contains(t.Small, t.Large) {
		return nil
	}
	return []int{t.Large}
}

// Warnings names the DSCPs that switches commonly give another meaning.
func (t Tags) Warnings() []string {
	var warnings []string
	for _, d := range append(t.SettledLarge(), t.Small...) {
		switch d {
		case 48, 56:
			warnings = append(warnings, fmt.Sprintf("routing protocols use DSCP %d, and would share a queue with tenants; choose another value", d))
		case 3, 4:
			warnings = append(warnings, fmt.Sprintf("DSCP %d is often a lossless RDMA class; choose another value", d))
		}
	}
	return warnings
}

// JoinDSCPs writes DSCPs in decimal.
func JoinDSCPs(dscps []int, separator string) string {
	words := make([]string, len(dscps))
	for i, d := range dscps {
		words[i] = strconv.Itoa(d)
	}
	return strings.Join(words, separator)
}

// HasUntrustedPort reports whether any port is not trusted.
func (g Goal) HasUntrustedPort() bool {
	for _, port := range g.Ports {
		if !port.Trust {
			return true
		}
	}
	return false
}

// KeptDSCPWarning is for drivers that queue an untrusted port's packets as large, but cannot retag them.
func (g Goal) KeptDSCPWarning() []string {
	if !g.HasUntrustedPort() {
		return nil
	}
	return []string{"packets from untrusted ports are queued as large but keep their DSCP, which the next switch may trust"}
}
