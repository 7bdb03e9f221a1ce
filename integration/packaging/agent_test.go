//go:build integration

package packaging_test

// fakeSystemd runs the helper's unit as systemd would, with its options and capabilities, for us and
// for the package's scripts. The sandbox cannot boot the real one, which needs cgroups of its own.
const fakeSystemd = `
mkdir -p /run/systemd/system
install /dev/stdin /usr/local/bin/systemctl <<'END'
#!/bin/bash -e
key() { sed -n "s/^$1=//p" /lib/systemd/system/smallfirst-host.service; }
run() {
	. "$(key EnvironmentFile | cut -c2-)"
	eval "exec setpriv --no-new-privs --bounding-set -all$(key CapabilityBoundingSet | sed -E 's/ ?CAP_/,+/g' | tr A-Z a-z) $(key "$1")"
}
start() { (run ExecStart >>/run/agent.log 2>&1 & echo $! >/run/agent.pid); }
stop() {
	[ -e /run/agent.pid ] || return 0
	kill "-${1:-TERM}" "$(cat /run/agent.pid)"
	while grep -qs . "/proc/$(cat /run/agent.pid)"/task/*/cmdline; do sleep 0.05; done
	rm /run/agent.pid
	(run ExecStopPost)
}
case $1 in
start | stop) $1 ;;
crash) stop KILL ;;
try-restart) [ ! -e /run/agent.pid ] || { stop; start; } ;;
esac
END
ln -s systemctl /usr/local/bin/deb-systemd-invoke
`

// agentOutlivesItsUnit needs a controller on this machine, and leaves the package removed.
const agentOutlivesItsUnit = fakeSystemd + `
dpkg --install /shared/smallfirst-host_*.deb
ip link add br1 up type bridge
for machine in quiet:1 beyond:9; do
	name=${machine%:*}
	ip netns add $name
	ip link add $name up master br1 type veth peer name eth0 netns $name
	ip -n $name address add 198.19.0.${machine#*:}/24 dev eth0
	ip -n $name link set eth0 up
done
traces() { tc qdisc show dev beyond; tc qdisc show dev quiet; }
traces >untouched
configure() { echo "OPTIONS='--scheduler off --listen= $*'" >/etc/default/smallfirst-host; }
agent="--controller tcp:127.0.0.1:6640 --name hv2 --bridge br1 --uplink beyond"
sees() { ip netns exec beyond timeout 60 tcpdump -nc 1 -i eth0 "icmp and src 198.19.0.1 and ip[1] = $1"; }
starts() { test "$(grep -c 'msg="connected to a controller' /run/agent.log)" -ge $1 && prints 'small first' smallfirst hosts hv2; }
ip netns exec quiet ping -q -Q 4 -i 0.005 -w 240 198.19.0.9 >/dev/null &

configure $agent
systemctl start
eventually starts 1
sees 0xb8
ip netns exec beyond tcpdump --immediate-mode -nl -i eth0 'icmp and src 198.19.0.1 and ip[1] != 0xb8' >untagged 2>capturing &
capture=$!
eventually grep listening capturing
traces >queued
systemctl try-restart
eventually starts 2
systemctl crash
traces | diff queued -
systemctl start
eventually starts 3
dpkg --install /shared/smallfirst-host_*.deb
eventually starts 4
smallfirst-host status
systemctl stop
sees 0xb8
kill $capture
wait $capture
if grep ICMP untagged; then exit 1; fi
traces | diff queued -
test "$(grep -c 'msg=applied.*root queue' /run/agent.log)" = 1

# Without --bridge, the agent's work goes as the helper starts, and the helper's as it stops.
configure --uplink beyond --small-dscp 10
systemctl start
sees 4
eventually smallfirst-host status
prints htb traces
systemctl stop
traces | diff untouched -

configure $agent
systemctl start
eventually starts 5
sees 0xb8
dpkg --remove smallfirst-host
sees 4
traces | diff untouched -
test ! -e /var/lib/smallfirst-host/policy.json
rm -r /run/systemd /usr/local/bin/{systemctl,deb-systemd-invoke}
`
