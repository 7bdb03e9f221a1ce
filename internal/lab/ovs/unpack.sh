#!/bin/bash
# Fetches a Debian suite's Open vSwitch, and leaves its programs in the current directory
# with the libraries that they need. Nothing is installed, and no chroot is needed later.
# Usage: unpack.sh SUITE DIRECTORY, where the directory is the one that this will become.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
suite=$1 home=$2

# shellcheck disable=SC2016 # apt expands the field
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | awk '/^http/ && !found++')}
debootstrap --download-only --force-check-gpg --variant=minbase --include=openvswitch-switch \
	"$suite" download ${mirror:+"$mirror"}
for package in download/var/cache/apt/archives/{lib,zlib,openvswitch-}*.deb; do
	dpkg-deb -x "$package" root
done

mkdir bin lib
mv root/usr/bin/{ovs-{appctl,dpctl,ofctl,vsctl},ovsdb-{client,tool}} \
	root/usr/sbin/ovsdb-server root/usr/lib/openvswitch-switch/ovs-vswitchd bin/

# The suite's C library is newer than the machine's, so the programs need its loader too.
loader=$(basename "$(patchelf --print-interpreter bin/ovs-vswitchd)")
libraries=$(dirname "$PWD"/root/usr/lib/*/libc.so.6)
cp -L "$libraries/$loader" lib/
for program in bin/*; do
	"lib/$loader" --library-path "$libraries" --list "$program" | awk '$1 ~ /^lib/ { print $1 }' |
		while read -r library; do cp -Lu "$libraries/$library" lib/; done
	patchelf --set-interpreter "$home/lib/$loader" --force-rpath --set-rpath "$home/lib" "$program"
done

mv root/usr/share/openvswitch/scripts/ovs-{save,lib} bin/
mv root/usr/share/openvswitch/vswitch.ovsschema .
rm -r download root
