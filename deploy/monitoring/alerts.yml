# Prometheus alert rules for Tiergrid. They take each scrape job to be one cluster.
groups:
  - name: tiergrid-outage
    # With a scrape every 5 s, an outage fires within 10 s of the gauge. The gauge itself passes over an ordinary failover.
    interval: 5s
    rules:
      - alert: TiergridPartitionUnavailable
        expr: max by (job, space) (tiergrid_unavailable_partitions) > 0
        labels: {severity: critical}
        annotations:
          summary: "A write could not commit in {{ $value }} partitions of {{ $labels.space }}"
          description: "`tiergrid status` gives the likeliest cause and its remedy, and `tiergrid events` what led to it."
      - alert: TiergridWritesRefused
        # What concerns a whole node, such as a full disk, names no space.
        expr: max by (job, instance, cause) (tiergrid_findings{severity="unavailable", space=""}) > 0
        labels: {severity: critical}
        annotations:
          summary: "Writes cannot commit through {{ $labels.instance }}: {{ $labels.cause }}"
          description: "`tiergrid status` gives the details and the remedy."

  - name: tiergrid-availability
    rules:
      - alert: TiergridNodeDown
        # A node that has gone from service discovery has no `up` series, so the members are counted.
        expr: max by (job) (tiergrid_nodes) - count by (job) (tiergrid_nodes) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} nodes of {{ $labels.job }} give no metrics"
          description: "`tiergrid status` names them. Start them, or forget those that are gone for good."
      - alert: TiergridAbsent
        expr: absent(tiergrid_nodes)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No Tiergrid node gives metrics
          description: All nodes are down, or Prometheus cannot reach them or has no valid token.
      - alert: TiergridPartitionWithoutPrimary
        expr: max by (job, space) (tiergrid_partitions) - sum by (job, space) (tiergrid_primaries) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} partitions of {{ $labels.space }} have no primary"
          description: Their entries cannot be read or written. Start the nodes that hold their replicas.
      - alert: TiergridNoCoordinator
        expr: max by (job) (tiergrid_has_coordinator) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has no coordinator"
          description: Nothing is repaired or moved, and spaces cannot change. Start the voters that are down.
      - alert: TiergridNodeNotReady
        expr: tiergrid_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready"
          description: Its /readyz gives the reason.
      - alert: TiergridRequestsFailing
        expr: |
          sum by (job) (rate(tiergrid_requests_total{kind!="other", status=~"429|5.."}[5m]))
            / sum by (job) (rate(tiergrid_requests_total{kind!="other"}[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the reads and writes of {{ $labels.job }} fail"
          description: 429 is overload, 503 and 504 are a missing primary or quorum, and 507 is memory or disk.
      - alert: TiergridDegraded
        expr: max by (job, cause) (tiergrid_findings{severity="degraded"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} is degraded: {{ $labels.cause }}"
          description: One more failure may stop writes. `tiergrid status` gives the details and the remedy.
      - alert: TiergridCertificateExpiring
        expr: tiergrid_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 30 days"
          description: Renew it, as with `tiergrid credentials --renew`. Nodes take up new files without a restart.
      - alert: TiergridCertificateAboutToExpire
        # After the expiry a scrape fails too, so this fires before it.
        expr: tiergrid_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 3 days"
          description: Clients and peers will then refuse the node. Renew it, as with `tiergrid credentials --renew`.

  - name: tiergrid-replication
    rules:
      - alert: TiergridUnderReplicated
        expr: sum by (job, space) (tiergrid_under_replicated_partitions) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} partitions of {{ $labels.space }} lack a replica"
          description: Another failure may stop them. Start the node that is down, or add one to rebuild on.
      - alert: TiergridReplicaStopped
        expr: tiergrid_stopped_replicas > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Replicas of {{ $labels.space }} do not start on {{ $labels.instance }}"
          description: The console, or GET /v1/spaces/SPACE/partitions, gives the problem of each.
      - alert: TiergridReplicationLag
        expr: max by (job, peer) (tiergrid_replication_lag_records) > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} is {{ $value }} records of the log behind"
          description: Check its disk and its network.
      - alert: TiergridFrequentElections
        # A rolling restart causes two or three for each partition, the metadata group included.
        expr: |
          sum by (job) (increase(tiergrid_elections_won_total[15m]))
            > 5 * (1 + sum by (job) (max by (job, space) (tiergrid_partitions)))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The primaries of {{ $labels.job }} keep changing"
          description: Look for a node that restarts, a lossy network or a starved processor.
      - alert: TiergridMoveStuck
        expr: |
          sum by (job) (tiergrid_moves) > 0
            and sum by (job) (increase(tiergrid_checkpoint_sent_bytes_total[15m])) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Moves in {{ $labels.job }} make no progress"
          description: The console shows the step of each.

  - name: tiergrid-resources
    rules:
      - alert: TiergridMemoryShort
        # The entry cache gives way above the low watermark, so what is left there cannot be evicted.
        expr: |
          sum without (part) (tiergrid_memory_bytes)
            > ignoring (mark) 0.95 * tiergrid_memory_watermark_bytes{mark="write_block"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is close to refusing writes for memory"
          description: Raise --memory, add nodes, or remove entries from the spaces that live in memory.
      - alert: TiergridOffHeapShort
        expr: tiergrid_off_heap_used_bytes / tiergrid_off_heap_max_bytes > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The arena of {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: Raise off_heap.size, add nodes, or remove entries.
      - alert: TiergridDiskShort
        expr: tiergrid_disk_free_bytes / tiergrid_disk_size_bytes < 0.15
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of device {{ $labels.device }} of {{ $labels.instance }} is free"
          description: Writes are refused before it is full. Enlarge it, add nodes, or remove entries.
      - alert: TiergridSlowFsync
        expr: histogram_quantile(0.99, rate(tiergrid_fsync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One fsync in a hundred on {{ $labels.instance }} takes over {{ $value | humanizeDuration }}"
          description: Every write waits for these. Check the disk of the data directory.
      - alert: TiergridWritesStalled
        expr: rate(tiergrid_rocksdb_stall_seconds_total[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "RocksDB holds writes up on {{ $labels.instance }}"
          description: Flushes or compactions do not keep up. Use faster disks or more nodes.
