// Package zones limits the entries in each of the controller's conntrack zones,
// on releases of Open vSwitch whose OVSDB has no limit for a zone.
package zones

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// Limit allows each of a range of zones so many entries.
type Limit struct {
	Datapath    string // a bridge's datapath_type
	First, Last int
	Entries     int
}

// ParseLimit reads the values that the controller puts on a bridge.
func ParseLimit(datapath, zones, entries string) (Limit, error) {
	number := func(text string, most int) (int, bool) {
		n, err := strconv.Atoi(strings.TrimSpace(text))
		return n, err == nil && n >= 1 && n <= most
	}
	firstText, lastText, _ := strings.Cut(zones, "-")
	first, firstOK := number(firstText, math.MaxUint16)
	last, lastOK := number(lastText, math.MaxUint16)
	if !firstOK || !lastOK || first > last {
		return Limit{}, fmt.Errorf("smallfirst-zones is %q; it must be FIRST-LAST, from 1 to 65535", zones)
	}
	count, ok := number(entries, math.MaxInt32)
	if !ok {
		return Limit{}, fmt.Errorf("smallfirst-zone-limit is %q; it must be a positive number", entries)
	}
	return Limit{cmp.Or(datapath, "system"), first, last, count}, nil
}

// Limiter sets limits through ovs-vswitchd, which serves both datapaths. It
// reads all of a datapath's zones with one call, and remembers them briefly.
type Limiter struct {
	cache map[datapath]cachedLimits
}

// datapath is one of those of the ovs-vswitchd in RunDir.
type datapath struct {
	RunDir string `json:"run_dir"`
	Type   string `json:"datapath"`
}

func (d datapath) name() string { return d.Type + "@ovs-" + d.Type }

type cachedLimits struct {
	at     time.Time
	limits map[int]string
	err    error
}

// Kinds returns the kinds of knob that this package records.
func (l *Limiter) Kinds() []setting.Kind { return []setting.Kind{setting.KindOf(zoneKnob{limiter: l})} }

// Plan returns one setting for each zone.
func (l *Limiter) Plan(runDir string, limits []Limit) []setting.Setting {
	clear(l.cache)
	var settings []setting.Setting
	for _, limit := range limits {
		settings = append(settings, l.plan(datapath{runDir, limit.Datapath}, limit)...)
	}
	return settings
}

func (l *Limiter) plan(d datapath, limit Limit) []setting.Setting {
	want := strconv.Itoa(limit.Entries)
	if _, err := l.read(d); err != nil {
		return []setting.Setting{{Target: d.name(), Name: "zone limits", Err: err}}
	}
	var settings []setting.Setting
	for zone := limit.First; zone <= limit.Last; zone++ {
		knob := zoneKnob{d, zone, l}
		settings = append(settings, setting.Setting{
			Target: d.name(), Name: fmt.Sprint("limit of zone ", zone), Knob: knob, Want: want,
			Reason: "bounds one guest's share of the conntrack table",
			Write:  func() error { return knob.Restore(setting.Value{Text: want}) },
		})
	}
	return settings
}

var zoneLine = regexp.MustCompile(`(?m)^zone=(\d+),limit=(\d+)`)

func (l *Limiter) read(d datapath) (map[int]string, error) {
	r, ok := l.cache[d]
	if ok && time.Since(r.at) < time.Second {
		return r.limits, r.err
	}
	listing, err := d.call("dpctl/ct-get-limits")
	r = cachedLimits{time.Now(), map[int]string{}, err}
	for _, match := range zoneLine.FindAllStringSubmatch(listing, -1) {
		if zone, err := strconv.Atoi(match[1]); err == nil {
			r.limits[zone] = match[2]
		}
	}
	if l.cache == nil {
		l.cache = map[datapath]cachedLimits{}
	}
	l.cache[d] = r
	return r.limits, r.err
}

// zoneKnob is the limit of one zone.
type zoneKnob struct {
	datapath
	Zone int `json:"zone"`

	limiter *Limiter
}

const noLimit = "default"

func (zoneKnob) Kind() string { return "zone-limit" }

func (k zoneKnob) Read() (setting.Value, error) {
	limits, err := k.limiter.read(k.datapath)
	return setting.Value{Text: cmp.Or(limits[k.Zone], noLimit)}, err
}

func (k zoneKnob) Restore(old setting.Value) (err error) {
	delete(k.limiter.cache, k.datapath)
	if old.Text == noLimit {
		_, err = k.call("dpctl/ct-del-limits", fmt.Sprint("zone=", k.Zone))
	} else {
		_, err = k.call("dpctl/ct-set-limits", fmt.Sprintf("zone=%d,limit=%s", k.Zone, old.Text))
	}
	return err
}
