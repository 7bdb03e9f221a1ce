package zones

import (
	"strconv"
	"strings"

	"github.com/smallfirst/smallfirst/internal/host/setting"
)

// Usage is how full a conntrack table is.
type Usage struct {
	Datapath       string // "system" for the kernel's table
	Entries, Limit int
}

// Usages reads the kernel's table under proc, and the userspace datapath's if
// runDir is not empty. It leaves out a table that does not exist.
func Usages(proc, runDir string) []Usage {
	var usages []Usage
	add := func(datapath, entries, limit string) {
		u := Usage{Datapath: datapath}
		u.Entries, _ = strconv.Atoi(strings.TrimSpace(entries))
		if u.Limit, _ = strconv.Atoi(strings.TrimSpace(limit)); u.Limit > 0 {
			usages = append(usages, u)
		}
	}
	count, _ := setting.ReadFile(proc + "/sys/net/netfilter/nf_conntrack_count")
	most, _ := setting.ReadFile(proc + "/sys/net/netfilter/nf_conntrack_max")
	add("system", count.Text, most.Text)
	if runDir != "" {
		d := datapath{runDir, "netdev"}
		entries, _ := d.call("dpctl/ct-get-nconns")
		limit, _ := d.call("dpctl/ct-get-maxconns")
		add(d.Type, entries, limit)
	}
	return usages
}
