# Prometheus alert rules for kvnode; docs/metrics.md explains them.
# They assume one scrape job for each cluster, star or pair, with a name that begins with "kvnode",
# and a scrape at least every 30 s. Their tests are in tests/fixtures/alerts_test.yml.
groups:
  - name: kvnode-detection
    rules:
      # The cause is no label of the alert: members may disagree on it, and each would page.
      - alert: KvnodePeerDead
        expr: count by (job, peer) (kvnode_peer_dead)
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.peer }} is dead in {{ $labels.job }}."
          description: >-
            Nodes that say so, by cause:
            {{- range printf "count by (cause) (kvnode_peer_dead{job=%q,peer=%q})"
            $labels.job $labels.peer | query | sortByLabel "cause" }}
            {{ .Labels.cause }}={{ .Value }}{{ end }}.

      # changes() counts scrapes and not deaths, so that many peers dying at once are one occasion.
      - alert: KvnodeFlapping
        expr: max by (job) (sum without (cause) (changes(kvnode_deaths_total[15m]))) >= 4
        labels:
          severity: warning
        annotations:
          summary: "Peers in {{ $labels.job }} were declared dead on {{ $value }} occasions in 15 minutes."
          description: Look for declared_dead in the logs. A peer keeps crashing, or the timeout is too short.

      - alert: KvnodeObserverStalls
        expr: changes(kvnode_observer_stalls_total[10m]) >= 5
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} stalled on {{ $value }} occasions in 10 minutes."
          description: Look for CPU throttling, swapping or a paused virtual machine.

      - alert: KvnodeLateWakes
        expr: histogram_quantile(0.99, rate(kvnode_wake_late_seconds_bucket[5m])) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over 1% of the checks on {{ $labels.instance }} wake more than 10 ms late."
          description: Its verdicts are late by as much. Give it more CPU, or use --sched.

      - alert: KvnodeSlowRoundTrips
        expr: histogram_quantile(0.99, rate(kvnode_round_trip_seconds_bucket[5m])) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over 1% of the pings from {{ $labels.instance }} take more than 100 ms."
          description: Check the network and the peers' load, and that --hb_timeout_ms leaves room.

  - name: kvnode-nodes
    rules:
      - alert: KvnodeTargetDown
        expr: up{job=~"kvnode.*"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          description: The node is down or cut off, and no other alert covers what only it can see.

      - alert: KvnodeDroppedEvents
        expr: increase(kvnode_dropped_events_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} dropped events from its {{ $labels.queue }} queue."
          description: The log's disk, the --on_event command or a subscriber is not keeping up.

  - name: kvnode-members
    rules:
      - alert: KvnodeMemberNotReady
        expr: kvnode_ready == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is not ready."
          description: GET /ready on its main port says why.

      # Five minutes is more than two rounds of --profile lazy.
      - alert: KvnodeReplicationLag
        expr: kvnode_replication_lag_seconds > 300 and kvnode_ready == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has matched no peer for {{ $value | humanizeDuration }}."
          description: Its reads may be stale. It reaches no peer, or copies more slowly than they write.

      - alert: KvnodeDiskFailing
        expr: increase(kvnode_store_failures_total[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} failed to write to its disk."
          description: Look for storage_failed in its log.

      - alert: KvnodeDiskHung
        expr: kvnode_store_disk_wait_seconds >= 5
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has waited {{ $value | humanizeDuration }} for its disk."
          description: It takes no writes until the disk answers.

      - alert: KvnodeDiskNearlyFull
        expr: kvnode_store_free_bytes < 256 * 1024 * 1024
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanize1024 }}B of disk left."
          description: Add space or delete keys before it refuses puts.

      - alert: KvnodeReloadFailed
        expr: kvnode_reload_failed == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} could not reload its tokens, certificates or config file."
          description: It keeps the old ones, but would not start again. See reload_failed in its log.

      - alert: KvnodeCertificateExpiring
        expr: kvnode_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400 >= 86400
        labels:
          severity: warning
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 14 days."
          description: Replace its files and send SIGHUP.

      - alert: KvnodeCertificateLastDay
        expr: kvnode_tls_certificate_expiry_timestamp_seconds - time() < 86400
        labels:
          severity: critical
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within a day, or has expired."
          description: Replace its files and send SIGHUP. Peers and clients refuse an expired one.
