# Example alert rules for Prometheus. They expect the controllers to be scraped as job "smallfirst".
# None of these conditions stops or drops tenant traffic.
groups:
  - name: smallfirst
    rules:
      - alert: SmallfirstNoController
        expr: absent(up{job="smallfirst"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No smallfirst controller answers
          description: Hosts go on tagging, but find no new pairs, and large pairs stay large.

      - alert: SmallfirstControllerDown
        expr: up{job="smallfirst"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Controller {{ $labels.instance }} does not answer
          description: Its hosts have passed to the other controllers that they list, if any.

      - alert: SmallfirstStoreDown
        expr: smallfirst_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Controller {{ $labels.instance }} cannot reach etcd
          description: Tagging goes on, and writes to this controller fail.

      - alert: SmallfirstRolloutStuck
        expr: max(smallfirst_fleet_hosts{state="pending"}) > 0 and on() max(changes(smallfirst_revision[2m])) == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} hosts have not confirmed the newest revision"
          description: Run "smallfirst rollout".

      - alert: SmallfirstBridgesNotTagging
        expr: sum(smallfirst_bridges{state=~"refused|failing|connecting|leaving"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} enrolled bridges are not under control"
          description: Run "smallfirst hosts --problems".

      - alert: SmallfirstHostsTurnedAway
        expr: max(smallfirst_turned_away_hosts) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} hosts keep dialling a controller, and are not let in"
          description: Run "smallfirst hosts".

      - alert: SmallfirstGuestUntracked
        expr: rate(smallfirst_guest_untracked_packets_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Packets of {{ $labels.vm }} leave as large, whatever their rate
          description: Conntrack cannot carry their verdict. Run "smallfirst hosts {{ $labels.host }}".

      - alert: SmallfirstStatusNotPublished
        expr: rate(smallfirst_publish_failures_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Controller {{ $labels.instance }} cannot write the state of its hosts to etcd
          description: Other controllers show an old state of those hosts. Its log has the cause.

      - alert: SmallfirstHostsOffline
        expr: max(smallfirst_fleet_hosts{state="offline"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} hosts are connected to no controller"
          description: Run "smallfirst rollout". Drop a host that is gone for good with "smallfirst hosts forget".

      - alert: SmallfirstHostsKeepMoving
        expr: sum(increase(smallfirst_host_takeovers_total[15m])) > 3 * sum(smallfirst_owned_hosts)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Hosts keep changing owner
          description: A controller keeps restarting or losing its lease, or hosts list controllers of two fleets.

      - alert: SmallfirstAPIErrors
        expr: sum by (instance) (rate(smallfirst_http_requests_total{code=~"5..", route=~"/v1/.*"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The API of {{ $labels.instance }} keeps failing requests
          description: Its log has the cause of each write that failed.
