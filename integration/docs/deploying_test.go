//go:build integration

package docs_test

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/smallfirst/smallfirst/internal/lab/sandbox"
)

const deployingPage = "deploying.md"

// twoMachines makes the sandbox a hypervisor as Debian's package starts it, with the controller in
// another network namespace. They share their files, but for a working directory each. No systemd or
// sshd runs here, so functions stand for systemctl, ssh and scp.
const twoMachines = `
sudo() { "$@"; }
ssh() { "${@:2}"; }
scp() { local words=("${@/#hv1://tmp/hypervisor/}"); cp "${words[@]}"; }
systemctl() {
	test "$*" = 'restart smallfirst'
	[ -z "$served" ] || { kill "$served"; wait "$served" || true; }
	STATE_DIRECTORY=/run/controller nsenter --net=/run/netns/controller \
		$(sed -n 's|^ExecStart=/usr/bin/||p' /src/packaging/systemd/smallfirst.service) >>/run/controller.log 2>&1 &
	served=$!
	eventually smallfirst policy
}
on() { machine=$1; mkdir -p "/tmp/$1"; cd "/tmp/$1"; }
smallfirst() {
	if [ "$machine" = controller ]; then nsenter --net=/run/netns/controller smallfirst "$@"; else command smallfirst "$@"; fi
}
ovs_ctl() {
	/usr/share/openvswitch/scripts/ovs-ctl "$1" --system-id=random --no-mlockall --ovsdb-server-priority=0 --ovs-vswitchd-priority=0
}

# The bridge is on the userspace datapath, and a sandbox must load no module.
printf '#!/bin/sh\n' >/usr/share/openvswitch/scripts/ovs-kmod-ctl
rm -f /etc/openvswitch/{conf.db,system-id.conf} /var/lib/openvswitch/conf.db
ovs_ctl start
grep -Ex '[0-9a-f-]{36}' /etc/openvswitch/system-id.conf
ovs-vsctl add-br br0 -- set bridge br0 datapath_type=netdev fail_mode=secure -- set-manager ptcp:6641:127.0.0.1
plug web-1 web-1 198.18.0.1
plug db-1 db-1 198.18.0.2
plug far eth0 198.18.0.9
ovs-ofctl add-flow br0 priority=1,actions=normal
ovs-ofctl add-flow br0 priority=9,tcp,tp_dst=23,actions=drop
chatter
footprint() {
	ovs-ofctl --no-stats --sort dump-flows br0
	ovs-vsctl list-br -- list-ports br0 -- get-manager -- get-ssl -- list qos -- get interface eth0 external_ids -- get bridge br0 external_ids
}
footprint >/run/before

ip netns add controller
ip link add mgmt up type veth peer name eth0 netns controller
ip address add 192.0.2.21/24 dev mgmt
ip -n controller address add 192.0.2.10/24 dev eth0
ip -n controller link set eth0 up
ip -n controller link set lo up
getent group smallfirst || groupadd --system smallfirst
install -D /src/packaging/config/smallfirst.yaml /etc/smallfirst/smallfirst.yaml
`

const tagsThroughARestart = `
tagged() { ip netns exec far timeout 60 tcpdump -nc 1 -i eth0 'icmp and src 198.18.0.1 and ip[1] = 0xb8'; }
tagged
ovs_ctl restart
prints 'tp_dst=23' ovs-ofctl dump-flows br0
tagged
eventually prints "^$(cat /etc/openvswitch/system-id.conf) +tagging" smallfirst hosts
`

const refusesAnotherHostsCertificate = `
ovs-pki req+sign stranger switch
if smallfirst enrol --controller ssl:192.0.2.10 --cert stranger-cert.pem --key stranger-privkey.pem --ca controller-ca.pem >refusal; then false; fi
grep 'certificate is for "stranger"' refusal
footprint | diff /run/before -

ovs-vsctl set-ssl "$PWD"/{stranger-privkey,stranger-cert,controller-ca}.pem -- set-manager ssl:192.0.2.10:6640
on controller
eventually prints 'certificate is for "stranger"' smallfirst hosts
prints 'turned away +1 host' smallfirst status
on hypervisor
ovs-vsctl del-ssl -- set-manager ptcp:6641:127.0.0.1
`

// installs matches what the packaging tests cover.
var installs = regexp.MustCompile(commandStart + `(make|apt|systemctl (enable|disable))\s`)

func TestDeployingPageOnAPackagedHost(t *testing.T) {
	t.Parallel()
	p := readPage(t, filepath.Join(sandbox.SourceTree(t), "docs", deployingPage))
	var script strings.Builder
	for _, b := range p.blocks {
		text, machine := b.script(), "controller"
		if strings.HasPrefix(text, "# On the hypervisor") {
			machine = "hypervisor"
		}
		fmt.Fprintf(&script, "echo '--- %s:%d'; on %s\n", p.name, b.line, machine)
		switch {
		case b.file != "":
			fmt.Fprintf(&script, "cat >%q <<'END-OF-FILE'\n%sEND-OF-FILE\n", b.file, b.text)
		case b.language == "yaml":
			const file = "/etc/smallfirst/smallfirst.yaml"
			fmt.Fprintf(&script, "sed -Ei '/^(ovsdb|openflow)-listen/d' %s\ncat >>%[1]s <<'END-OF-FILE'\n%sEND-OF-FILE\n", file, b.text)
		case b.notRun || installs.MatchString(text):
		case strings.Contains(text, "smallfirst enrol"):
			script.WriteString(refusesAnotherHostsCertificate + text)
		case strings.Contains(text, "policy set --mode enforce"):
			script.WriteString(text + tagsThroughARestart + "echo 'tagged through a restart'\n")
		case strings.Contains(text, "smallfirst leave"):
			script.WriteString(text + "footprint | diff /run/before -\necho 'left no trace'\n")
		default:
			script.WriteString(text)
		}
	}
	output := sandbox.Script{Text: twoMachines + script.String(), Commands: []string{"smallfirst"}}.Run(t)
	for _, want := range []string{"has accepted br0", "tagged through a restart", "left no trace", "Forgot host"} {
		if !strings.Contains(output, want) {
			t.Errorf("following the page never printed %q:\n%s", want, output)
		}
	}
	if *showOutput {
		t.Log(output)
	}
}
