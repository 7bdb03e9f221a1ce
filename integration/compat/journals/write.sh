#!/bin/sh
# Runs as root in a throwaway guest: write.sh GUEST HELPER DIRECTORY
set -eu
guest=$1 helper=$2 out=$3
state=/run/journal
sleep 600 >/dev/null 2>&1 &
idle=$!

start_switch() {
	export OVS_RUNDIR=/run/ovs OVS_DBDIR=/run/ovs OVS_LOGDIR=/run/ovs
	mkdir /run/ovs
	ovsdb-tool create
	ovsdb-server --remote=punix:/run/ovs/db.sock --pidfile --detach
	ovs-vsctl --no-wait init
	ovs-vswitchd -vconsole:err --pidfile --detach
}

case $guest in
linux-6.12)
	start_switch
	ip link set eth0 up
	ip link add up0 up type veth peer name far0
	ip link set far0 up
	ip link add up1 up type veth peer name far1
	ip link set far1 up
	# The rows that a controller writes, for a kernel bridge and a userspace one.
	ovs-vsctl set open . external_ids:smallfirst-small-dscp=46 external_ids:smallfirst-large-dscp=0 \
		-- add-br br0 -- set bridge br0 external_ids:smallfirst=true \
		external_ids:smallfirst-zones=60000-60001 external_ids:smallfirst-zone-limit=100 \
		-- add-port br0 eth0 -- set interface eth0 external_ids:smallfirst-role=uplink \
		-- add-br br1 -- set bridge br1 datapath_type=netdev external_ids:smallfirst=true \
		-- add-port br1 up0 qos=@qos \
		-- --id=@qos create qos type=linux-htb external_ids:smallfirst=true other_config:max-rate=100000000 queues:0=@large queues:1=@small \
		-- --id=@large create queue other_config:priority=1 -- --id=@small create queue other_config:priority=0
	# An uplink whose old queue has options, which the journal must keep.
	ovs-vsctl add-port br0 up1 qos=@qos -- --id=@qos create qos type=linux-noop \
		-- set interface up1 external_ids:smallfirst-role=uplink external_ids:smallfirst-link-rate=1Gbit
	tc qdisc replace dev up1 root handle 7: fq_codel target 3ms interval 77ms noecn
	"$helper" apply --state-dir $state --ovs-rundir /run/ovs --pid $idle
	;;
linux-6.1)
	"$helper" run --state-dir /run/boost --scheduler boost --pid $idle --listen '' >/dev/null 2>&1 &
	daemon=$!
	timeout 60 sh -c 'until grep -qs "\"kind\":\"boost\"" /run/boost/journal.json; do sleep 1; done'
	cp /run/boost/journal.json "$out/boost.json"
	kill $daemon
	wait $daemon
	"$helper" apply --state-dir $state --pid $idle
	;;
xen)
	xl cpupool-create 'name="old pool"' 'sched="credit"' 'cpus=[]'
	"$helper" apply --state-dir $state
	;;
esac
cp $state/journal.json "$out/$guest.json"
kill $idle
