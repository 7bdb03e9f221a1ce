package fleet

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/internal/status"
	"github.com/smallfirst/smallfirst/policy"
)

const (
	// Reading a switch's counters costs it forwarding time, so one request reads those of this many
	// hosts at most, for this long. The rest show what was last read.
	freshHosts   = 32
	freshTimeout = 1500 * time.Millisecond
)

// Pairs implements api.Fleet.
func (n *Node) Pairs(ctx context.Context, query status.PairQuery) (status.Page[status.Pair], error) {
	if _, err := decodeCursor(query.After); err != nil {
		return status.Page[status.Pair]{}, &policy.FieldError{Field: "after", Reason: "must be the value of next from an earlier page"}
	}
	host, _ := n.view(query.Host)
	answers, warnings := n.ask(ctx, question{Pairs: &query}, func(id string) bool { return query.Host == "" || id == host.owner })
	merged := merge(answers, query)
	page := status.Page[status.Pair]{Items: merged.Pairs, Warnings: warnings}
	if merged.More && !query.Heaviest {
		page.Next = encodeCursor(merged.Pairs[len(merged.Pairs)-1])
	}
	return page, nil
}

// merge makes one page of several sorted lists. It ends where the first unfinished list does, since
// that list's next item might belong before whatever follows.
func merge(answers []answer, query status.PairQuery) answer {
	order, merged := orderFor(query), answer{Pairs: []status.Pair{}}
	for _, a := range answers {
		merged.Pairs = append(merged.Pairs, a.Pairs...)
	}
	slices.SortFunc(merged.Pairs, order)
	for _, a := range answers {
		if a.More {
			last := a.Pairs[len(a.Pairs)-1]
			merged.Pairs = slices.DeleteFunc(merged.Pairs, func(p status.Pair) bool { return order(p, last) > 0 })
			merged.More = true
		}
	}
	if len(merged.Pairs) > query.Limit {
		merged.Pairs, merged.More = merged.Pairs[:query.Limit], true
	}
	return merged
}

func (n *Node) localPairs(ctx context.Context, query status.PairQuery) answer {
	after, _ := decodeCursor(query.After) // the asker has checked it
	n.mu.Lock()
	hosts := slices.Collect(maps.Keys(n.owned))
	n.mu.Unlock()
	hosts = slices.DeleteFunc(hosts, func(host string) bool { return host < after.Host || query.Host != "" && host != query.Host })
	slices.Sort(hosts)

	ctx, stopReading := context.WithTimeout(ctx, freshTimeout)
	defer stopReading()
	order := orderFor(query)
	var found []status.Pair
	for i, host := range hosts {
		if i == freshHosts {
			stopReading()
		}
		for _, pair := range n.local.Pairs(ctx, host) {
			if selects(query, pair) && (query.After == "" || byPlace(pair, after) > 0) {
				found = append(found, pair)
			}
		}
		if !query.Heaviest && len(found) > query.Limit {
			break
		}
		if len(found) > 4*query.Limit {
			slices.SortFunc(found, order)
			found = found[:query.Limit]
		}
	}
	return merge([]answer{{Pairs: found}}, query)
}

func selects(query status.PairQuery, pair status.Pair) bool {
	return (query.Class == "" || pair.Class == query.Class) &&
		(query.VM == "" || pair.Source == query.VM || pair.Destination == query.VM)
}

func orderFor(query status.PairQuery) func(a, b status.Pair) int {
	if !query.Heaviest {
		return byPlace
	}
	return func(a, b status.Pair) int {
		if a.Bytes != b.Bytes {
			return cmp.Compare(b.Bytes, a.Bytes)
		}
		return byPlace(a, b)
	}
}

func byPlace(a, b status.Pair) int {
	return cmp.Or(strings.Compare(a.Host, b.Host), strings.Compare(a.Bridge, b.Bridge), strings.Compare(a.Port, b.Port),
		strings.Compare(a.Destination, b.Destination), firstAddress(a).Compare(firstAddress(b)))
}

// firstAddress tells apart a port's pairs to a VM and to an address that the VM is named after.
func firstAddress(p status.Pair) netip.Addr {
	if len(p.Addresses) == 0 {
		return netip.Addr{}
	}
	return p.Addresses[0]
}

// A cursor holds the fields that byPlace compares, so it stays good when its pair has gone.
func encodeCursor(p status.Pair) string {
	text, _ := json.Marshal([]string{p.Host, p.Bridge, p.Port, p.Destination, firstAddress(p).String()}) // strings always encode
	return base64.RawURLEncoding.EncodeToString(text)
}

func decodeCursor(cursor string) (status.Pair, error) {
	if cursor == "" {
		return status.Pair{}, nil
	}
	var fields [5]string
	text, err := base64.RawURLEncoding.DecodeString(cursor)
	if err == nil {
		err = json.Unmarshal(text, &fields)
	}
	address, _ := netip.ParseAddr(fields[4]) // a pair may have none
	return status.Pair{Host: fields[0], Bridge: fields[1], Port: fields[2], Destination: fields[3], Addresses: []netip.Addr{address}}, err
}
