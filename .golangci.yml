version: "2"
run:
  build-tags: [integration]
linters:
  default: standard
  enable: [bodyclose, depguard, errorlint, misspell, nolintlint, unconvert]
  settings:
    # Imports point down these layers. Tests and the lab may import any of them.
    #
    #   cmd
    #   internal/server
    #   api, internal/dashboard
    #   internal/fleet, internal/switches, internal/controller, internal/hostsetup, internal/agent
    #   internal/store, internal/switches/driver, internal/engine/openflow, internal/engine/ebpf, internal/host
    #   internal/channel
    #   internal/engine, internal/plan, internal/queues
    #   internal/enrolment, internal/problem
    #   internal/status, internal/spec
    #   meter
    #   ofctl, ovsdb, policy
    depguard:
      rules:
        lab:
          files: ["!$test", "!**/internal/lab/**", "!**/integration/**", "!**/cmd/smallfirst-lab/*.go"]
          deny:
            - {pkg: github.com/smallfirst/smallfirst/internal/lab, desc: the product does not import the lab}

        # Each of these rules protects a layer from all but the packages that it lists.
        serving:
          files:
            - "!$test"
            - &above "!**/{cmd/smallfirst*,internal/lab,integration}/**"
          deny:
            - pkg: github.com/smallfirst/smallfirst/internal/server
              desc: only a command may import the server
        http:
          files:
            - "!$test"
            - *above
            - "!**/internal/server/*.go"
          deny:
            - pkg: github.com/smallfirst/smallfirst/api
              desc: &http nothing below the HTTP layer imports it; the documents are in internal/status and internal/spec
            - pkg: github.com/smallfirst/smallfirst/internal/dashboard
              desc: *http
        coordination:
          files:
            - "!$test"
            - *above
            - "!**/internal/{server,fleet/fleettest}/*.go"
          deny:
            - pkg: github.com/smallfirst/smallfirst/internal/fleet
              desc: &coordination the fleet, the switch registry and the controller are wired together by the server, and import none of each other
            - pkg: github.com/smallfirst/smallfirst/internal/switches$
              desc: *coordination
            - pkg: github.com/smallfirst/smallfirst/internal/controller
              desc: *coordination
        store:
          files:
            - "!$test"
            - *above
            - "!**/internal/{server,fleet,fleet/fleettest,switches}/*.go"
          deny:
            - pkg: github.com/smallfirst/smallfirst/internal/store
              desc: only the fleet and the switch registry keep data in the store
        drivers:
          files:
            - "!$test"
            - *above
            - "!**/internal/switches/**"
          deny:
            - pkg: github.com/smallfirst/smallfirst/internal/switches/
              desc: only the switch registry uses a driver
        engines:
          files:
            - "!$test"
            - *above
            - "!**/internal/{server,controller,hostsetup,agent,engine/*,host}/*.go"
            - "!**/internal/engine/ebpf/datapath/datapathtest/*.go"
          deny:
            - pkg: github.com/smallfirst/smallfirst/internal/engine/
              desc: layers below an engine know only the interface in internal/engine
        helper:
          files:
            - "!$test"
            - *above
            - "!**/internal/host/**"
            - "!**/internal/agent/*.go"
          deny:
            - pkg: github.com/smallfirst/smallfirst/internal/host
              desc: only smallfirst-host and its agent import the helper
        agent:
          files:
            - "!$test"
            - *above
            - "!**/internal/agent/*.go"
          deny:
            - pkg: github.com/smallfirst/smallfirst/internal/agent
              desc: only smallfirst-host imports the agent
        channel:
          files:
            - "!$test"
            - *above
            - "!**/internal/{controller,agent,engine/ebpf}/*.go"
          deny:
            - pkg: github.com/smallfirst/smallfirst/internal/channel
              desc: only its two ends use the channel
        planning:
          files:
            - "!$test"
            - *above
            - "!**/internal/{server,fleet,controller,hostsetup}/*.go"
            - "!**/internal/{engine,host,agent,channel,switches,plan}/**"
          deny:
            - pkg: github.com/smallfirst/smallfirst/internal/engine$
              desc: &planning plans and rows are for the controller, the engines, the drivers, the helper and the agent
            - pkg: github.com/smallfirst/smallfirst/internal/plan
              desc: *planning
            - pkg: github.com/smallfirst/smallfirst/internal/queues
              desc: *planning

        # These rules limit what a low package imports.
        plan:
          files: ["**/internal/plan/**", "!$test"]
          deny:
            - pkg: github.com/smallfirst/smallfirst/meter
              desc: &plan a plan is plain data, and knows no engine or protocol
            - pkg: github.com/smallfirst/smallfirst/ofctl
              desc: *plan
            - pkg: github.com/smallfirst/smallfirst/ovsdb
              desc: *plan
            - pkg: github.com/smallfirst/smallfirst/internal/engine
              desc: *plan
            - pkg: github.com/smallfirst/smallfirst/internal/queues
              desc: *plan
            - pkg: github.com/smallfirst/smallfirst/internal/flowset
              desc: *plan
        enrolment:
          files: ["**/internal/{enrolment,problem}/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/smallfirst/smallfirst/internal/spelling
            - github.com/smallfirst/smallfirst/internal/status
            - github.com/smallfirst/smallfirst/ovsdb
            - github.com/smallfirst/smallfirst/policy
          deny:
            - pkg: github.com/smallfirst/smallfirst/
              desc: the controller and the helper share these, so they stay low
        documents:
          files: ["**/internal/{status,spec}/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/smallfirst/smallfirst/internal/spec
            - github.com/smallfirst/smallfirst/policy
          deny:
            - pkg: github.com/smallfirst/smallfirst/
              desc: the documents are leaves
        meter:
          files: ["**/{meter,internal/flowset}/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/smallfirst/smallfirst/internal/flowset
            - github.com/smallfirst/smallfirst/ofctl
            - github.com/smallfirst/smallfirst/policy
          deny:
            - pkg: github.com/smallfirst/smallfirst/
              desc: meter is a library on ofctl and policy
        protocols:
          files: ["**/{ofctl,ovsdb,policy}/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/smallfirst/smallfirst/internal/keepalive
            - github.com/smallfirst/smallfirst/internal/wake
          deny:
            - pkg: github.com/smallfirst/smallfirst/
              desc: the lowest layer imports no other
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
