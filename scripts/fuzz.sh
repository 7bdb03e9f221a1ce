#!/bin/sh
# Runs every fuzz target for the given time, such as 1m.
set -eu

git grep --only-matching '^func Fuzz[A-Za-z0-9]*' -- '*_test.go' | while IFS=: read -r file declaration; do
	# A target that is built for integration needs root.
	tags=$(sed -n '1s|^//go:build ||p' "$file" | grep -x integration || true)
	go test -tags "$tags" -run '^$' -fuzz "^${declaration#func }\$" -fuzztime "$1" "./$(dirname "$file")"
done
