package host

import (
	"fmt"
	"log/slog"
	"slices"

	"github.com/smallfirst/smallfirst/internal/host/zones"
)

// A table is reported once it is this full, and again only after it has been below the second share.
const conntrackFilling, conntrackRecovered = 0.8, 0.7

// zonesPerGuest is how many conntrack zones the controller gives each guest port.
const zonesPerGuest = 2

// conntrackWarnings remembers what has been logged of one table, so that it is said once.
type conntrackWarnings struct{ filling, tooSmall bool }

func (w conntrackWarnings) update(log *slog.Logger, table zones.Usage, limits []zones.Limit) conntrackWarnings {
	full := float64(table.Entries) / float64(table.Limit)
	next := conntrackWarnings{
		filling: full >= conntrackFilling || w.filling && full >= conntrackRecovered,
		tooSmall: slices.ContainsFunc(limits, func(zone zones.Limit) bool {
			return zone.Datapath == table.Datapath && zonesPerGuest*zone.Entries >= table.Limit
		}),
	}
	if next.filling && !w.filling {
		log.Warn("the conntrack table is filling; a full one drops new connections, so raise its limit",
			"datapath", table.Datapath, "entries", fmt.Sprintf("%d of %d", table.Entries, table.Limit))
	}
	if next.tooSmall && !w.tooSmall {
		log.Warn("one guest can fill the conntrack table, since its zones' limits add up to the table's or more; raise the table's limit",
			"datapath", table.Datapath, "limit", table.Limit)
	}
	return next
}
