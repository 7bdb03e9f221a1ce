#!/bin/sh
# Checks that the C is formatted, compiles without a warning, and gives the committed objects.
set -eu

files() { git ls-files -z --cached --others --exclude-standard -- "$@"; }

files '*.c' '*.h' | xargs -0 clang-format-14 --dry-run --Werror

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
files go.mod go.sum scripts internal | xargs -0 cp --parents --target-directory "$copy"
find "$copy" -name 'bpf_bpfe[lb].*' -delete
(cd "$copy" && grep -rl --include '*.go' '^//go:generate .*bpf2go' internal | xargs -n 1 go generate)
if ! diff --recursive --brief internal "$copy/internal"; then
	echo "The eBPF objects do not match their source. Run: make generate" >&2
	exit 1
fi
