# Each alert is quiet for the first nine minutes, and fires by the twentieth.
rule_files: [../deploy/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="minibar",instance="a"}', values: 1x9 0x10}
    alert_rule_test:
      - {alertname: MinibarDown, eval_time: 9m}
      - alertname: MinibarDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: minibar, instance: a}
            exp_annotations: {summary: "a does not answer scrapes."}
  - interval: 1m
    input_series:
      - {series: 'minibar_breaker_state{breaker="redis",instance="a"}', values: 0x9 2x10}
    alert_rule_test:
      - {alertname: MinibarBreakerOpen, eval_time: 9m}
      - alertname: MinibarBreakerOpen
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, breaker: redis, instance: a}
            exp_annotations: {summary: "redis is failing, as seen from a."}
  - interval: 1m
    input_series:
      - {series: 'minibar_errors_total{route="hotels",code="upstream_timeout"}', values: 0x9 50+50x10}
      - {series: 'minibar_errors_total{route="hotels",code="unknown_id"}', values: 0+30x20}
      - {series: 'minibar_request_duration_seconds_count{route="hotels"}', values: 0+100x20}
    alert_rule_test:
      - {alertname: MinibarErrors, eval_time: 9m}
      - alertname: MinibarErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, route: hotels}
            exp_annotations: {summary: "Over 5% of the requests to hotels get an error from the gateway."}
  - interval: 1m
    input_series:
      - {series: 'minibar_purge_lag_seconds{instance="a"}', values: 0x9 60+60x10}
    alert_rule_test:
      - {alertname: MinibarPurgesBehind, eval_time: 9m}
      - alertname: MinibarPurgesBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a is cut off from the purge log, and may serve purged prices."}
  - interval: 1m
    input_series:
      - {series: 'minibar_purge_outbox_purges{instance="a"}', values: 0x9 3x10}
    alert_rule_test:
      - {alertname: MinibarPurgesUnpublished, eval_time: 9m}
      - alertname: MinibarPurgesUnpublished
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a holds purges that the other nodes have not seen."}
  - interval: 1m
    input_series:
      - {series: 'minibar_upstream_calls_total{upstream="beds",result="timeout"}', values: 0x9 50+50x10}
      - {series: 'minibar_upstream_calls_total{upstream="beds",result="2xx"}', values: 0+50x20}
    alert_rule_test:
      - {alertname: MinibarSupplierFailing, eval_time: 9m}
      - alertname: MinibarSupplierFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, upstream: beds}
            exp_annotations: {summary: "Over 10% of the calls to beds fail."}
  - interval: 1m
    input_series:
      - {series: 'minibar_quota_used_ratio{upstream="beds",period="1day"}', values: 0.5x9 0.95x10}
      - {series: 'minibar_upstream_calls_total{upstream="beds"}', values: 0+5x20}
    alert_rule_test:
      - {alertname: MinibarQuotaNearlySpent, eval_time: 9m}
      - alertname: MinibarQuotaNearlySpent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, upstream: beds, period: 1day}
            exp_annotations: {summary: "Over 90% of the 1day quota of beds is used."}
  - interval: 1m
    input_series:
      - {series: 'minibar_l2_skipped_writes_total{instance="a"}', values: 0x9 5+5x10}
    alert_rule_test:
      - {alertname: MinibarRedisWritesSkipped, eval_time: 9m}
      - alertname: MinibarRedisWritesSkipped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot write entries: Redis is full, or limits.buffers is spent."}
  - interval: 1m
    input_series:
      - {series: 'minibar_judged_hits_total{route="hotels",by="verify"}', values: 0+100x20}
      - {series: 'minibar_outdated_hits_total{route="hotels",by="verify"}', values: 0x9 20+20x10}
      - {series: 'minibar_max_outdated_ratio{route="hotels"}', values: 0x20}
      - {series: 'minibar_judged_hits_total{route="learned",by="verify"}', values: 0+100x20}
      - {series: 'minibar_outdated_hits_total{route="learned",by="verify"}', values: 0+10x20}
      - {series: 'minibar_max_outdated_ratio{route="learned"}', values: 0.1x20}
      - {series: 'minibar_judged_hits_total{route="thin",by="verify"}', values: 0+1x20}
      - {series: 'minibar_outdated_hits_total{route="thin",by="verify"}', values: 0+1x20}
      - {series: 'minibar_max_outdated_ratio{route="thin"}', values: 0x20}
      - {series: 'minibar_judged_hits_total{route="trial",by="shadow"}', values: 0+100x20}
      - {series: 'minibar_outdated_hits_total{route="trial",by="shadow"}', values: 0+50x20}
      - {series: 'minibar_max_outdated_ratio{route="trial"}', values: 0x20}
    alert_rule_test:
      - {alertname: MinibarHitsOutdated, eval_time: 9m}
      - alertname: MinibarHitsOutdated
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, route: hotels}
            exp_annotations: {summary: "11% of the hits on hotels are outdated."}
