groups:
  - name: minibar
    rules:
      - alert: MinibarDown
        expr: up{job="minibar"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer scrapes."}
      - alert: MinibarBreakerOpen
        expr: max_over_time(minibar_breaker_state[1m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.breaker }} is failing, as seen from {{ $labels.instance }}."}
      - alert: MinibarErrors
        expr: |
          sum by (route) (rate(minibar_errors_total{code!~"unknown_id|rate_limited|client_key_required"}[5m]))
            / sum by (route) (rate(minibar_request_duration_seconds_count[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Over 5% of the requests to {{ $labels.route }} get an error from the gateway."}
      - alert: MinibarPurgesBehind
        expr: minibar_purge_lag_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} is cut off from the purge log, and may serve purged prices."}
      - alert: MinibarPurgesUnpublished
        expr: minibar_purge_outbox_purges > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} holds purges that the other nodes have not seen."}
      - alert: MinibarSupplierFailing
        expr: |
          sum by (upstream) (rate(minibar_upstream_calls_total{result=~"5xx|error|timeout", upstream!="traces:otlp"}[5m]))
            / sum by (upstream) (rate(minibar_upstream_calls_total[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over 10% of the calls to {{ $labels.upstream }} fail."}
      - alert: MinibarQuotaNearlySpent
        expr: |
          max by (upstream, period) (minibar_quota_used_ratio) > 0.9
            and on (upstream) sum by (upstream) (rate(minibar_upstream_calls_total[1h])) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over 90% of the {{ $labels.period }} quota of {{ $labels.upstream }} is used."}
      - alert: MinibarRedisWritesSkipped
        expr: rate(minibar_l2_skipped_writes_total[5m]) > 0
        for: 6m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot write entries: Redis is full, or limits.buffers is spent."}
      - alert: MinibarHitsOutdated
        expr: |
          sum by (route) (increase(minibar_outdated_hits_total{by!="shadow"}[1h]))
            / (sum by (route) (increase(minibar_judged_hits_total{by!="shadow"}[1h])) >= 100)
            > (1.5 * (max by (route) (minibar_max_outdated_ratio) > 0) or max by (route) (minibar_max_outdated_ratio) + 0.05)
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $value | humanizePercentage }} of the hits on {{ $labels.route }} are outdated."}
