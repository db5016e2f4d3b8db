# Prometheus alert rules. They expect each node to be scraped under job="ringside".
groups:
  - name: ringside
    rules:
      - alert: RingsideNodeDown
        expr: up{job="ringside"} == 0 or ringside_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is down or not ready"
          description: Its objects are served by their other owners. Read its log and its /readyz.
      - alert: RingsidePeerUnreachable
        expr: ringside_peer_up == 0
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.peer }}"
          description: If that node is running, check UDP between the two. A cut-off node misses purges.
      - alert: RingsideMembersDisagree
        expr: ringside_problems > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses a peer, disagrees with one, or cannot reload its config"
          description: Run ringside status, which names the setting or the address.
      - alert: RingsideRequestsFail
        expr: |
          sum by (job, instance) (rate(ringside_failed_requests_total[5m]))
            / sum by (job, instance) (rate(ringside_responses_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its requests"
          description: Look at its origins and its memory budget on the status page.
      - alert: RingsideHitsAreSlow
        expr: |
          histogram_quantile(0.99,
            sum by (job, instance, le) (rate(ringside_first_byte_seconds_bucket{result="hit"}[5m]))) > 0.25
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Hits on {{ $labels.instance }} take over 250 ms to begin"
          description: Its disk, its CPU or a peer is slow.
      - alert: RingsideNoOrigin
        expr: max by (job, instance, site) (ringside_origin_up) == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no eligible origin for {{ $labels.site }}"
          description: Hits are still served; misses are likely to fail.
      - alert: RingsideOriginLies
        expr: increase(ringside_origin_lies_total[1h]) > 0
        labels: { severity: info }
        annotations:
          summary: "A storage node sent {{ $labels.instance }} wrong bytes"
          description: The log names it. The object was fetched from another.
      - alert: RingsideDiskFails
        expr: ringside_failing_disks > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "A disk of zone {{ $labels.zone }} on {{ $labels.instance }} takes no writes"
          description: The node serves without storing there. Check that the volume has room and is writable.
      - alert: RingsideWritesSkipped
        expr: rate(ringside_skipped_writes_total[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Zone {{ $labels.zone }} on {{ $labels.instance }} does not keep up with its fills"
          description: What is skipped is fetched again later.
      - alert: RingsideChunksDamaged
        expr: increase(ringside_damaged_chunks_total[1h]) > 10
        labels: { severity: warning }
        annotations:
          summary: "Zone {{ $labels.zone }} on {{ $labels.instance }} returns damaged chunks"
          description: They are repaired from replicas, but the disk may be dying.
      - alert: RingsideMemoryShort
        expr: ringside_memory_used_bytes / ringside_memory_limit_bytes > 0.75
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has used three quarters of node.memory"
          description: Beyond that, new misses get 503. Raise node.memory.
      - alert: RingsideReseedStuck
        expr: ringside_reseed_pending == 1
        for: 12h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has not finished copying chunks to their owners"
          description: Some objects have fewer copies than cluster.replicas. Raise cluster.reseed_rate.
      - alert: RingsideCleanupSkipped
        expr: |
          increase(ringside_cleanup_rounds_total{result="skipped"}[2d]) > 0
            unless ignoring (result) increase(ringside_cleanup_rounds_total{result="done"}[2d]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has had no cleanup for two days"
          description: Deleted objects are still served. The log says why.
      - alert: RingsideTelemetryDropped
        expr: rate(ringside_dropped_records_total[5m]) > 0
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "The {{ $labels.sink }} sink of {{ $labels.instance }} is down or too slow"
