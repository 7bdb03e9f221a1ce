#!/bin/sh
# Installs the Debian packages that a make target needs and this machine lacks.
set -eu

demo="openvswitch-switch iproute2"
emulation="qemu-system-x86 busybox-static cpio kmod xz-utils"
testbeds="openvswitch-testcontroller iperf iputils-ping tcpdump telnet net-tools jq systemd"
command -v docker >/dev/null || testbeds="$testbeds docker.io docker-compose"
case "${1:-}" in
demo) wanted=$demo ;;
bench) wanted="$demo $emulation linux-perf" ;;
test) wanted="$demo $emulation ethtool openssl curl chromium mininet debootstrap patchelf git python3-os-ken $testbeds" ;;
lint) wanted="shellcheck flake8 mypy clang-14 clang-format-14 llvm-14 libbpf-dev linux-libc-dev" ;;
*)
	echo "usage: $0 demo|bench|test|lint" >&2
	exit 2
	;;
esac

if ! command -v dpkg-query >/dev/null; then
	echo "This is not Debian. Make sure that you have your system's equivalent of: $wanted" >&2
	exit 0
fi

missing=
for package in $wanted; do
	if [ "$(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null)" != installed ]; then
		missing="$missing $package"
	fi
done
[ -n "$missing" ] || exit 0

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

echo "Installing, as root:$missing"
as_root apt-get update -qq || echo "Some package lists could not be updated; trying with those that could." >&2
# shellcheck disable=SC2086 # one word a package
as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends -o DPkg::Lock::Timeout=300 $missing >/dev/null
