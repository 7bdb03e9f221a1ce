package controller

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

func splitAdvertise(advertise string) (host, port string) {
	if host, port, err := net.SplitHostPort(advertise); err == nil {
		return host, port
	}
	return strings.Trim(advertise, "[]"), ""
}

func checkAdvertise(advertise string) error {
	host, port := splitAdvertise(advertise)
	_, notAddress := netip.ParseAddr(host)
	_, notPort := strconv.ParseUint(port, 10, 16)
	if port != "" && (notPort != nil || host == "") || notAddress != nil && strings.ContainsAny(host, ":/ ") {
		return fmt.Errorf("advertise must be an address such as 192.0.2.1 or 192.0.2.1:6653, not %q", advertise)
	}
	return nil
}

// target is what the bridges of a host that reached us at local should dial.
func (c *Controller) target(local net.Addr) string {
	listening := addressOf(c.openflowAddr)
	host, port := splitAdvertise(c.options.Advertise)
	if port == "" {
		port = strconv.Itoa(int(listening.Port()))
	}
	if host == "" {
		host = listening.Addr().String()
		if listening.Addr().IsUnspecified() {
			host = addressOf(local).Addr().String()
		}
	}
	if c.options.TLS != nil {
		return "ssl:" + net.JoinHostPort(host, port)
	}
	return "tcp:" + net.JoinHostPort(host, port)
}
