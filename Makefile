GO      ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
# Only network namespaces and package installation need root.
SUDO    ?= $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=HOME env PATH="$(PATH)")
RESULTS ?= results
FUZZTIME ?= 1m

LDFLAGS  := -X github.com/smallfirst/smallfirst/internal/cli.version=$(VERSION)
GOLANGCI := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
SOURCES   = $(shell git ls-files --cached --others --exclude-standard)

.PHONY: build generate demo test unit integration lint fuzz bench clean

build:
	$(GO) build -ldflags '$(LDFLAGS)' -o bin/ ./cmd/...

# The eBPF objects are committed, so only a change to the C needs this.
generate:
	@scripts/setup.sh lint
	$(GO) generate -run bpf2go ./internal/...

demo:
	@scripts/setup.sh demo
	@$(MAKE) --no-print-directory build
	$(SUDO) bin/smallfirst-lab demo

test: unit integration

unit:
	$(GO) test -race ./...

# One package at a time: each has its own crowd of switches to keep fed. Its tests mostly wait.
INTEGRATION = SMALLFIRST_BIN=$(CURDIR)/bin $(GO) test -tags integration -count=1 -p 1 -parallel 4 -timeout 40m
# Emulation is slow, so Open vSwitch 3.5 meets the kernel datapath in these tests only.
KERNEL_TESTS_3_5 := HostRunsTheRelease|QuietPairsAreSmall|BulkPairIsSmallAgain|TunnelCarries|LastingConnection|FullZone|ReloadKeeps
# The eBPF engine meets it in these, under Linux 6.12 and again under 6.1.
KERNEL_TESTS_EBPF := QuietPairsAreSmall|CheatingGainsNothing|TinySegments|VLANsJumbo|CongestedUplink

integration: build
	@scripts/setup.sh test
	$(SUDO) env SMALLFIRST_LAB_OVS=3.1 $(INTEGRATION) ./integration/... ./internal/engine/ebpf/datapath/...
	$(SUDO) env SMALLFIRST_LAB_OVS=3.5 SMALLFIRST_KERNEL_TESTS='$(KERNEL_TESTS_3_5)' $(INTEGRATION) ./integration/wire ./integration/openflow
	$(SUDO) env SMALLFIRST_LAB_ENGINE=ebpf SMALLFIRST_KERNEL_TESTS='$(KERNEL_TESTS_EBPF)' $(INTEGRATION) ./integration/wire

lint:
	@scripts/setup.sh lint
	$(GO) run $(GOLANGCI) run --timeout 15m ./...
	scripts/check-bpf.sh
	shellcheck .ci/run $(filter %.sh,$(SOURCES)) packaging/docker/testbed $(wildcard packaging/deb/*/p*)
	/usr/bin/python3 -m flake8 $(filter %.py,$(SOURCES))
	/usr/bin/python3 -m mypy --config-file testbeds/mininet/mypy.ini testbeds/mininet

fuzz:
	scripts/fuzz.sh $(FUZZTIME)

bench: build
	@scripts/setup.sh bench
	for name in switch host cpu all sweep overhead fleet; do $(SUDO) bin/smallfirst-lab bench $$name --out $(RESULTS) || exit; done
	$(SUDO) bin/smallfirst-lab bench overhead --datapath linux --out $(RESULTS)
	$(SUDO) bin/smallfirst-lab bench overhead --datapath kernel --emulate --out $(RESULTS)

clean:
	rm -rf bin dist $(RESULTS)

-include packaging/packaging.mk
