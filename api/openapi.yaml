openapi: 3.0.3
info:
  title: smallfirst
  version: "1"
  description: |
    Set the thresholds that tell small flows from large ones, and see what the hosts make of them.
    Later releases add fields to answers, so a client must ignore those that it does not know.
    Requests are strict: an unknown field or query parameter is refused with 400.
    While the store is down, reads carry the header "Smallfirst-Stale: true" and writes get 503.
security:
  - token: []
  - {}

paths:
  /v1/policy:
    get:
      operationId: getPolicy
      summary: The fleet's thresholds
      responses:
        "200":
          description: Success.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: putPolicy
      summary: Replace the policy
      parameters:
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/ifMatch"
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Policy"}}
      responses:
        "200":
          description: Stored, and with a wait also confirmed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
        "202":
          description: Stored, but the wait ran out. See laggards.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
        default: {$ref: "#/components/responses/Problem"}
    patch:
      operationId: patchPolicy
      summary: Change some fields of the policy
      parameters:
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/ifMatch"
      requestBody:
        required: true
        content:
          application/merge-patch+json: {schema: {$ref: "#/components/schemas/PolicyPatch"}}
          application/json: {schema: {$ref: "#/components/schemas/PolicyPatch"}}
      responses:
        "200":
          description: Stored, and with a wait also confirmed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
        "202":
          description: Stored, but the wait ran out. See laggards.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/policy/revisions:
    get:
      operationId: listPolicyRevisions
      summary: The last 100 policies, newest first
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/PolicyPage"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/policy/revisions/{revision}:
    parameters:
      - {name: revision, in: path, required: true, schema: {type: integer}}
    get:
      operationId: getPolicyRevision
      summary: One past policy
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/policy/revisions/{revision}/restore:
    parameters:
      - {name: revision, in: path, required: true, schema: {type: integer}}
    post:
      operationId: restorePolicyRevision
      summary: Write a past policy again, as a new revision
      parameters:
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/ifMatch"
      responses:
        "200":
          description: Stored, and with a wait also confirmed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
        "202":
          description: Stored, but the wait ran out. See laggards.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Policy"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/overrides:
    get:
      operationId: listOverrides
      summary: The overrides, by name
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/OverridePage"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/overrides/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: getOverride
      summary: One override
      responses:
        "200":
          description: Success.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Override"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: putOverride
      summary: Create or replace an override
      parameters:
        - $ref: "#/components/parameters/ifNoneMatch"
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/ifMatch"
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Override"}}
      responses:
        "200":
          description: Stored, and with a wait also confirmed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Override"}}}
        "202":
          description: Stored, but the wait ran out. See laggards.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Override"}}}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: deleteOverride
      summary: Remove an override
      parameters:
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/ifMatch"
      responses:
        "200":
          description: Stored, and with a wait also confirmed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        "202":
          description: Stored, but the wait ran out. See laggards.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/vms:
    get:
      operationId: listVMs
      summary: The inventory, by ID
      parameters:
        - name: tenant
          in: query
          description: Only this tenant's VMs.
          schema: {type: string}
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
      responses:
        "200":
          description: Success.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/VMPage"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: replaceVMs
      summary: Replace the whole inventory at once
      parameters:
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/ifMatch"
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/VMPage"}}
      responses:
        "200":
          description: Stored, and with a wait also confirmed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        "202":
          description: Stored, but the wait ran out. See laggards.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/vms/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      operationId: getVM
      summary: One VM
      responses:
        "200":
          description: Success.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/VM"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: putVM
      summary: Create or replace a VM
      description: Answers 409 if another VM has one of the ports, or one of the addresses in the same tenant.
      parameters:
        - $ref: "#/components/parameters/ifNoneMatch"
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/ifMatch"
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/VM"}}
      responses:
        "200":
          description: Stored, and with a wait also confirmed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/VM"}}}
        "202":
          description: Stored, but the wait ran out. See laggards.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/VM"}}}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: deleteVM
      summary: Remove a VM
      parameters:
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/ifMatch"
      responses:
        "200":
          description: Stored, and with a wait also confirmed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        "202":
          description: Stored, but the wait ran out. See laggards.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/switches:
    get:
      operationId: listSwitches
      summary: The physical switches, by name
      parameters:
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/SwitchPage"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/switches/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: getSwitch
      summary: One switch
      responses:
        "200":
          description: Success.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Switch"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: putSwitch
      summary: Register a switch, or replace its registration
      parameters:
        - $ref: "#/components/parameters/ifNoneMatch"
        - $ref: "#/components/parameters/switchWait"
        - $ref: "#/components/parameters/ifMatch"
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Switch"}}
      responses:
        "200":
          description: Stored, and with a wait also applied.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Switch"}}}
        "202":
          description: Stored, but after the wait the switch is pending or has failed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Switch"}}}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: deleteSwitch
      summary: Restore a switch, and forget it
      parameters:
        - $ref: "#/components/parameters/switchWait"
        - $ref: "#/components/parameters/ifMatch"
        - {name: force, in: query, description: Forget the switch without restoring it., schema: {type: boolean}}
      responses:
        "200":
          description: The switch is gone.
          content: {application/json: {schema: {type: object}}}
        "202":
          description: The switch is not restored yet, and the controller keeps trying.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Switch"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/switches/{name}/plan:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: getSwitchPlan
      summary: What would change on a registered switch, or the commands for a manual one
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/SwitchPlan"}}}
        default: {$ref: "#/components/responses/Problem"}
    post:
      operationId: proposeSwitch
      summary: What a PUT of this body would change on the switch
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Switch"}}
      responses:
        "200":
          description: Success. Nothing was stored or changed.
          content: {application/json: {schema: {$ref: "#/components/schemas/SwitchPlan"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/rollout:
    get:
      operationId: getRollout
      summary: Which hosts have confirmed a revision
      parameters:
        - name: revision
          in: query
          description: The newest if left out.
          schema: {type: integer, format: int64, minimum: 1}
        - $ref: "#/components/parameters/wait"
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/Rollout"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/fleet:
    get:
      operationId: getSummary
      summary: The fleet and its controllers in a few numbers
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/Summary"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/hosts:
    get:
      operationId: listHosts
      summary: The hosts, by name
      parameters:
        - name: problems
          in: query
          description: Only those that are offline or have a problem.
          schema: {type: boolean}
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/HostPage"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/hosts/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: getHost
      summary: One host
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/Host"}}}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: forgetHost
      summary: Forget a host that is offline
      description: Answers 409 while the host is connected.
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/Forgotten"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/pairs:
    get:
      operationId: listPairs
      summary: The pairs, by host, bridge, port and destination
      parameters:
        - name: host
          in: query
          description: Only this host's pairs.
          schema: {type: string}
        - name: vm
          in: query
          description: Only the pairs from or to this VM.
          schema: {type: string}
        - name: class
          in: query
          description: Only the pairs of this class.
          schema: {$ref: "#/components/schemas/Class"}
        - name: sort
          in: query
          description: Gives one page, of the pairs that have sent the most.
          schema: {type: string, enum: [bytes]}
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/after"
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/PairPage"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/backup:
    get:
      operationId: getBackup
      summary: All that operators have said
      description: Needs the write role.
      responses:
        "200":
          description: Success.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Backup"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: restoreBackup
      summary: Replace all of it with a backup
      parameters:
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/ifMatch"
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Backup"}}
      responses:
        "200":
          description: Stored, and with a wait also confirmed.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        "202":
          description: Stored, but the wait ran out. See laggards.
          headers: {ETag: {$ref: "#/components/headers/ETag"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        default: {$ref: "#/components/responses/Problem"}

  /healthz:
    get:
      operationId: getHealth
      summary: Whether the process answers
      security: []
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        default: {$ref: "#/components/responses/Problem"}

  /readyz:
    get:
      operationId: getReadiness
      summary: Whether the controller can reach its store
      security: []
      responses:
        "200":
          description: Success.
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        default: {$ref: "#/components/responses/Problem"}

  /metrics:
    get:
      operationId: getMetrics
      summary: This controller's metrics, for Prometheus
      responses:
        "200":
          description: Success.
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Problem"}

  /openapi.yaml:
    get:
      operationId: getOpenAPI
      summary: This document
      security: []
      responses:
        "200":
          description: Success.
          content: {application/yaml: {schema: {type: object}}}

components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: Needed if the controller has a tokens file. GET needs the read role, the rest the write role.

  headers:
    ETag:
      description: The document's revision, in quotes. For the inventory and a backup, the fleet's.
      schema: {type: string}

  parameters:
    wait:
      name: wait
      in: query
      description: Hold the answer until every connected host has confirmed, for at most this long. The limit is 60s.
      schema: {type: string, example: 5s}
    switchWait:
      name: wait
      in: query
      description: Hold the answer while the switch is pending, for at most this long. The limit is 60s. A DELETE waits 5s by default.
      schema: {type: string, example: 5s}
    limit:
      name: limit
      in: query
      schema: {type: integer, minimum: 1, maximum: 1000, default: 100}
    after:
      name: after
      in: query
      description: The value of next on the page before.
      schema: {type: string}
    ifMatch:
      name: If-Match
      in: header
      description: Answer 412 unless the document still has this ETag.
      schema: {type: string}
    ifNoneMatch:
      name: If-None-Match
      in: header
      description: With *, answer 412 if the document exists.
      schema: {type: string}

  responses:
    Problem:
      description: |
        400 bad input, 401 no known token, 403 not allowed, 404 not found, 405 no such method,
        409 conflict, 412 changed meanwhile, 413 body too long, 502 a switch cannot be read,
        503 the store is unavailable.
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}

  schemas:
    Name: {type: string, minLength: 1, maxLength: 253}
    Mode: {type: string, enum: [enforce, observe, "off"]}
    Class: {type: string, enum: [small, large]}
    Count: {type: integer, format: int64, minimum: 0}
    Revision:
      description: Set by the server, and ignored in a request.
      type: integer
      format: int64
    Rate: {type: integer, format: int64, minimum: 10000, maximum: 10000000000, nullable: true}
    RatePercent:
      description: The rate as a share of each host's uplink, instead of rate_bps.
      type: number
      minimum: 0.001
      maximum: 100
      nullable: true
    Burst:
      description: At least 2 ms of rate_bps.
      type: integer
      minimum: 2000
      maximum: 100000000
    Recheck: {type: integer, minimum: 10, maximum: 10000}
    Idle: {type: integer, minimum: 1000, maximum: 3600000}
    SourceRate:
      description: The most that one VM may send as small. Ten times the pair's rate if not set.
      type: integer
      format: int64
      minimum: 10000
      maximum: 100000000000
      nullable: true
    SourceBurst:
      description: Ten times the pair's burst if not set.
      type: integer
      minimum: 2000
      maximum: 1000000000
      nullable: true
    DSCP: {type: integer, minimum: 0, maximum: 63}
    Laggards:
      description: In the answer to a write, the connected hosts that had not confirmed it when the wait ran out.
      type: array
      items: {$ref: "#/components/schemas/HostRollout"}
    LateSwitches:
      description: The physical switches that do not yet serve the small DSCP first.
      type: array
      items: {type: string}
    Warnings:
      description: What the answer lacks, such as the pairs of a controller that did not answer.
      type: array
      items: {type: string}

    Policy:
      description: It has one of rate_bps and rate_percent. The two DSCPs differ.
      type: object
      additionalProperties: false
      required: [mode, burst_bytes, recheck_ms, idle_ms, small_dscp, large_dscp]
      properties:
        revision: {$ref: "#/components/schemas/Revision"}
        mode: {$ref: "#/components/schemas/Mode"}
        rate_bps: {$ref: "#/components/schemas/Rate"}
        rate_percent: {$ref: "#/components/schemas/RatePercent"}
        burst_bytes: {$ref: "#/components/schemas/Burst"}
        recheck_ms: {$ref: "#/components/schemas/Recheck"}
        idle_ms: {$ref: "#/components/schemas/Idle"}
        source_rate_bps: {$ref: "#/components/schemas/SourceRate"}
        source_burst_bytes: {$ref: "#/components/schemas/SourceBurst"}
        small_dscp: {$ref: "#/components/schemas/DSCP"}
        large_dscp: {$ref: "#/components/schemas/DSCP"}
        author: {type: string, readOnly: true, description: "Who wrote a past policy."}
        time: {type: string, format: date-time, readOnly: true}
        laggards: {$ref: "#/components/schemas/Laggards"}
        late_switches: {$ref: "#/components/schemas/LateSwitches"}

    PolicyPatch:
      description: A JSON merge patch. Setting rate_bps or rate_percent clears the other; null clears an optional field.
      type: object
      additionalProperties: false
      properties:
        revision: {$ref: "#/components/schemas/Revision"}
        mode: {$ref: "#/components/schemas/Mode"}
        rate_bps: {$ref: "#/components/schemas/Rate"}
        rate_percent: {$ref: "#/components/schemas/RatePercent"}
        burst_bytes: {$ref: "#/components/schemas/Burst"}
        recheck_ms: {$ref: "#/components/schemas/Recheck"}
        idle_ms: {$ref: "#/components/schemas/Idle"}
        source_rate_bps: {$ref: "#/components/schemas/SourceRate"}
        source_burst_bytes: {$ref: "#/components/schemas/SourceBurst"}
        small_dscp: {$ref: "#/components/schemas/DSCP"}
        large_dscp: {$ref: "#/components/schemas/DSCP"}

    Override:
      description: It has one of hosts, tenants and vms. Mode and uplink_queues are for hosts, pin for the other two.
      type: object
      additionalProperties: false
      properties:
        name: {$ref: "#/components/schemas/Name"}
        revision: {$ref: "#/components/schemas/Revision"}
        hosts: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Name"}}
        tenants: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Name"}}
        vms: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Name"}}
        rate_bps: {$ref: "#/components/schemas/Rate"}
        rate_percent: {$ref: "#/components/schemas/RatePercent"}
        burst_bytes: {$ref: "#/components/schemas/Burst"}
        recheck_ms: {$ref: "#/components/schemas/Recheck"}
        idle_ms: {$ref: "#/components/schemas/Idle"}
        source_rate_bps: {$ref: "#/components/schemas/SourceRate"}
        source_burst_bytes: {$ref: "#/components/schemas/SourceBurst"}
        mode: {$ref: "#/components/schemas/Mode"}
        uplink_queues: {type: boolean}
        pin: {$ref: "#/components/schemas/Class"}
        laggards: {$ref: "#/components/schemas/Laggards"}
        late_switches: {$ref: "#/components/schemas/LateSwitches"}

    VM:
      description: A port is an interface's iface-id, vm-id or name, or HOST/NAME.
      type: object
      additionalProperties: false
      properties:
        id: {$ref: "#/components/schemas/Name"}
        revision: {$ref: "#/components/schemas/Revision"}
        tenant: {type: string}
        addresses: {type: array, maxItems: 64, items: {type: string}}
        ports: {type: array, maxItems: 64, items: {$ref: "#/components/schemas/Name"}}
        laggards: {$ref: "#/components/schemas/Laggards"}
        late_switches: {$ref: "#/components/schemas/LateSwitches"}

    Receipt:
      type: object
      additionalProperties: false
      required: [revision]
      properties:
        revision: {$ref: "#/components/schemas/Revision"}
        vms: {type: integer, description: "The size of the inventory after it was replaced."}
        laggards: {$ref: "#/components/schemas/Laggards"}
        late_switches: {$ref: "#/components/schemas/LateSwitches"}

    Backup:
      type: object
      additionalProperties: false
      required: [format, policy]
      properties:
        format: {type: integer, enum: [1]}
        revision: {$ref: "#/components/schemas/Count"}
        policy: {$ref: "#/components/schemas/Policy"}
        overrides: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Override"}}
        vms: {type: array, maxItems: 100000, items: {$ref: "#/components/schemas/VM"}}
        records: {type: object, description: "Other documents, such as switches, by kind and name."}

    Rollout:
      type: object
      additionalProperties: false
      required: [revision, complete, confirmed, pending, failing, offline, hosts]
      properties:
        revision: {$ref: "#/components/schemas/Count"}
        complete: {type: boolean, description: "No connected host is pending or failing."}
        confirmed: {$ref: "#/components/schemas/Count"}
        pending: {$ref: "#/components/schemas/Count"}
        failing: {$ref: "#/components/schemas/Count"}
        offline: {$ref: "#/components/schemas/Count"}
        hosts: {type: array, items: {$ref: "#/components/schemas/HostRollout"}}
        late_switches: {$ref: "#/components/schemas/LateSwitches"}

    HostRollout:
      type: object
      additionalProperties: false
      required: [name, state, applied_revision]
      properties:
        name: {type: string}
        state: {type: string, enum: [confirmed, pending, failing, offline]}
        applied_revision: {$ref: "#/components/schemas/Count"}
        reason: {type: string}

    Summary:
      type: object
      additionalProperties: false
      required: [revision, hosts, connected_hosts, hosts_with_problems, pairs, large_pairs, traffic, controllers]
      properties:
        revision: {$ref: "#/components/schemas/Count"}
        hosts: {$ref: "#/components/schemas/Count"}
        connected_hosts: {$ref: "#/components/schemas/Count"}
        hosts_with_problems: {$ref: "#/components/schemas/Count"}
        turned_away: {$ref: "#/components/schemas/Count"}
        pairs: {$ref: "#/components/schemas/Count"}
        large_pairs: {$ref: "#/components/schemas/Count"}
        traffic: {$ref: "#/components/schemas/Traffic"}
        controllers: {type: array, items: {$ref: "#/components/schemas/Controller"}}
        warnings: {$ref: "#/components/schemas/Warnings"}

    Controller:
      type: object
      additionalProperties: false
      required: [name, version, hosts]
      properties:
        name: {type: string}
        version: {type: string}
        hosts: {$ref: "#/components/schemas/Count"}

    Traffic:
      description: What guests have sent in each class. The counts may step back.
      type: object
      additionalProperties: false
      required: [small_packets, small_bytes, large_packets, large_bytes]
      properties:
        small_packets: {$ref: "#/components/schemas/Count"}
        small_bytes: {$ref: "#/components/schemas/Count"}
        large_packets: {$ref: "#/components/schemas/Count"}
        large_bytes: {$ref: "#/components/schemas/Count"}

    Host:
      type: object
      additionalProperties: false
      required: [name, connected, applied_revision, bridges, problems, traffic]
      properties:
        name: {type: string}
        address: {type: string}
        ovs_version: {type: string}
        controller: {type: string, description: "Its owner, or its last."}
        connected: {type: boolean}
        mode: {$ref: "#/components/schemas/Mode"}
        applied_revision: {$ref: "#/components/schemas/Count"}
        bridges: {type: array, items: {$ref: "#/components/schemas/Bridge"}}
        problems: {type: array, items: {$ref: "#/components/schemas/HostProblem"}}
        traffic: {$ref: "#/components/schemas/Traffic"}

    Bridge:
      type: object
      additionalProperties: false
      required: [name, state, guests, uplinks, pairs, large_pairs]
      properties:
        name: {type: string}
        datapath: {type: string}
        state: {type: string, enum: [tagging, observing, "off", connecting, refused, failing, leaving]}
        guests: {type: array, items: {$ref: "#/components/schemas/Guest"}}
        uplinks: {type: array, items: {$ref: "#/components/schemas/Uplink"}}
        pairs: {$ref: "#/components/schemas/Count"}
        large_pairs: {$ref: "#/components/schemas/Count"}
        engine: {type: string, enum: [openflow, ebpf], description: "What classifies the bridge's guests."}
        ports: {type: array, items: {$ref: "#/components/schemas/Port"}, description: "Every port of the bridge, whatever its role."}
        meter_bridge: {type: string, description: "The bridge of smallfirst's own that holds this one's meters."}

    Port:
      type: object
      additionalProperties: false
      required: [name, role, reason]
      properties:
        name: {type: string}
        role: {type: string, enum: [guest, uplink, ignore]}
        reason: {type: string, description: "Why it has that role."}

    Guest:
      type: object
      additionalProperties: false
      required: [port, vm, unparsed_packets, pairs, overflowed]
      properties:
        port: {type: string}
        vm: {type: string}
        tenant: {type: string}
        unparsed_packets: {$ref: "#/components/schemas/Count"}
        pairs: {$ref: "#/components/schemas/Count"}
        overflowed: {type: boolean, description: "It has more destinations than it may have pairs."}
        untracked_packets:
          type: integer
          format: int64
          minimum: 0
          description: "Packets that left as large, within the rate or not, because conntrack could not carry their verdict."

    Uplink:
      type: object
      additionalProperties: false
      required: [name, rate_bps, queues]
      properties:
        name: {type: string}
        rate_bps: {$ref: "#/components/schemas/Count"}
        queues: {type: boolean}

    HostProblem:
      type: object
      additionalProperties: false
      required: [code, message]
      properties:
        code: {type: string}
        bridge: {type: string}
        message: {type: string}
        remedy: {type: string}

    TurnedAway:
      type: object
      additionalProperties: false
      required: [address, time, problem]
      properties:
        name: {type: string, description: "Left out if the host did not get far enough to give one."}
        address: {type: string}
        controller: {type: string, description: "The controller that last turned it away."}
        time: {type: string, format: date-time}
        problem: {$ref: "#/components/schemas/HostProblem"}

    Pair:
      type: object
      additionalProperties: false
      required: [host, bridge, port, source, destination, class, packets, bytes, over_packets, over_bytes, meter_id, cookie, rate_bps, burst_bytes]
      properties:
        host: {type: string}
        bridge: {type: string}
        port: {type: string}
        source: {type: string}
        tenant: {type: string}
        destination: {type: string, description: "A VM if the inventory knows the address, else the address."}
        addresses: {type: array, items: {type: string}}
        class: {$ref: "#/components/schemas/Class"}
        packets: {$ref: "#/components/schemas/Count"}
        bytes: {$ref: "#/components/schemas/Count"}
        over_packets: {$ref: "#/components/schemas/Count"}
        over_bytes: {$ref: "#/components/schemas/Count"}
        meter_bridge: {type: string, description: "The bridge on which ovs-ofctl shows the meter."}
        meter_id: {$ref: "#/components/schemas/Count"}
        cookie: {type: string}
        rate_bps: {$ref: "#/components/schemas/Count"}
        burst_bytes: {$ref: "#/components/schemas/Count"}
        override: {type: string, description: "The override that governs the pair."}

    Forgotten:
      type: object
      additionalProperties: false
      required: [name]
      properties:
        name: {type: string}

    Health:
      type: object
      additionalProperties: false
      required: [status]
      properties:
        status: {type: string, enum: [ok]}

    Problem:
      description: An RFC 9457 problem document.
      type: object
      additionalProperties: false
      required: [type, title, status, detail]
      properties:
        type: {type: string}
        title: {type: string}
        status: {type: integer}
        detail: {type: string}
        field: {type: string, description: "The field or query parameter that is wrong."}

    PolicyPage:
      type: object
      additionalProperties: false
      required: [items]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Policy"}}
        next: {type: string, description: "Empty on the last page."}
        warnings: {$ref: "#/components/schemas/Warnings"}

    OverridePage:
      type: object
      additionalProperties: false
      required: [items]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Override"}}
        next: {type: string, description: "Empty on the last page."}
        warnings: {$ref: "#/components/schemas/Warnings"}

    VMPage:
      type: object
      additionalProperties: false
      required: [items]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/VM"}}
        next: {type: string, description: "Empty on the last page."}
        warnings: {$ref: "#/components/schemas/Warnings"}

    HostPage:
      type: object
      additionalProperties: false
      required: [items]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Host"}}
        next: {type: string, description: "Empty on the last page."}
        turned_away:
          description: On the first page, the hosts that keep dialling any controller and are not let in. Left out if there is none.
          type: array
          items: {$ref: "#/components/schemas/TurnedAway"}
        warnings: {$ref: "#/components/schemas/Warnings"}

    PairPage:
      type: object
      additionalProperties: false
      required: [items]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Pair"}}
        next: {type: string, description: "Empty on the last page."}
        warnings: {$ref: "#/components/schemas/Warnings"}

    Switch:
      description: The fields from state onwards are set by the server, and ignored in a request.
      type: object
      additionalProperties: false
      required: [driver, ports]
      properties:
        name: {$ref: "#/components/schemas/Name"}
        revision: {$ref: "#/components/schemas/Revision"}
        driver: {type: string, description: "ovsdb, openconfig and sonic configure a device; catalyst, eos, junos, nvue and nxos render commands."}
        address: {type: string, description: "HOST:PORT for gNMI; ssl:HOST:PORT, tcp:HOST:PORT or unix:PATH for ovsdb."}
        ports:
          type: array
          minItems: 1
          maxItems: 1024
          items:
            type: object
            additionalProperties: false
            required: [name]
            properties:
              name: {type: string, maxLength: 64}
              trust: {type: boolean, description: Honour the tag of packets that come in by this port.}
              link_rate_bps: {$ref: "#/components/schemas/LinkRate"}
        credentials:
          description: Each field but username is a reference, file:NAME or env:NAME, to a place that the server allows.
          type: object
          additionalProperties: false
          properties:
            username: {type: string}
            password_ref: {type: string}
            ca_ref: {type: string}
            cert_ref: {type: string}
            key_ref: {type: string}
        insecure: {type: boolean, description: Speak gNMI without TLS.}
        skip_verify: {type: boolean, description: "Use TLS, but accept any certificate."}
        server_name: {type: string, description: "The name in the switch's certificate, if not the address's host."}
        vendor: {type: string, enum: [generic, arista, cisco, juniper, nokia]}
        queues:
          description: For openconfig, the names of the device's queues.
          type: object
          additionalProperties: false
          properties:
            control: {type: string}
            small: {type: string}
            large: {type: string}
        link_rate_bps: {$ref: "#/components/schemas/LinkRate"}
        openflow_port: {type: integer, minimum: 1, maximum: 65000}
        state: {type: string, enum: [pending, applied, drifted, failed, manual]}
        deleting: {type: boolean}
        error: {type: string}
        warnings: {type: array, items: {type: string}}
        small_dscps: {type: array, items: {$ref: "#/components/schemas/DSCP"}}
        repairs: {$ref: "#/components/schemas/Count"}
        last_drift: {type: string, format: date-time}
        checked: {type: string, format: date-time}
        counters:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [port, class, packets, bytes, dropped]
            properties:
              port: {type: string}
              class: {$ref: "#/components/schemas/Class"}
              packets: {$ref: "#/components/schemas/Count"}
              bytes: {$ref: "#/components/schemas/Count"}
              dropped: {$ref: "#/components/schemas/Count"}

    LinkRate:
      description: For ovsdb, the speed of a port, if not what it reports.
      type: integer
      format: int64
      minimum: 1000000
      maximum: 10000000000000

    SwitchPlan:
      description: Changes for a switch that smallfirst configures; commands and undo for a manual one.
      type: object
      additionalProperties: false
      required: [changes]
      properties:
        changes:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [action, target]
            properties:
              action: {type: string, enum: [add, change, remove]}
              target: {type: string}
              value: {type: string}
        commands: {type: array, items: {type: string}}
        undo: {type: array, items: {type: string}}
        comment: {type: string, description: Begins a line that the switch's command line ignores.}
        warnings: {type: array, items: {type: string}}

    SwitchPage:
      type: object
      additionalProperties: false
      required: [items]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Switch"}}
        next: {type: string, description: "Empty on the last page."}
