#!/bin/sh
# Runs bpf2go for a go:generate line. One compiler, Debian 12's, makes the objects reproducible.
set -eu

exec go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-14 -strip llvm-strip-14 "$@" -- \
	-mcpu=v3 -Wall -Wextra -Werror -idirafter "/usr/include/$(uname -m)-linux-gnu"
