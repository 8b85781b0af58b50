# For `promtool test rules`. Each alert fires for the instance `bad`, and for no other.
rule_files: [../../monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'redis_script_values{job="cache", instance="bad", key="approx_loaded"}', values: 0x20 }
      - { series: 'redis_script_values{job="cache", instance="good", key="approx_loaded"}', values: 1x20 }
    alert_rule_test:
      - alertname: ApproxNotLoaded
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: "cache", instance: "bad", key: "approx_loaded", severity: "warning" }
            exp_annotations:
              summary: "bad has not loaded the module. Add its loadmodule line."

  - interval: 1m
    input_series:
      - { series: 'redis_script_values{job="cache", instance="bad", key="approx_halted"}', values: 0x5 1x15 }
      - { series: 'redis_script_values{job="cache", instance="good", key="approx_halted"}', values: 0x20 }
    alert_rule_test:
      - alertname: ApproxHalted
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: "cache", instance: "bad", key: "approx_halted", severity: "critical" }
            exp_annotations:
              summary: "The module on bad has halted and evicts nothing. Restart the server."

  - interval: 1m
    input_series:
      - { series: 'redis_script_values{job="cache", instance="bad", key="approx_digest"}', values: 0x5 4000000001x15 }
      - { series: 'redis_script_values{job="cache", instance="good", key="approx_digest"}', values: 0x20 }
      - { series: 'redis_script_values{job="other", instance="other", key="approx_digest"}', values: 7x20 }
    alert_rule_test:
      - alertname: ApproxSettingsDiffer
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: "cache", severity: "critical" }
            exp_annotations:
              summary: "The nodes of cache differ in budgets or protections. Run approx-evict check."

  - interval: 1m
    input_series:
      - { series: 'redis_script_values{job="cache", instance="bad", key="approx_budget_stuck:a"}', values: 1x20 }
      - { series: 'redis_script_values{job="cache", instance="good", key="approx_overall_stuck"}', values: 0x13 1x7 }
    alert_rule_test:
      - alertname: ApproxBudgetStuck
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: "cache", instance: "bad", key: "approx_budget_stuck:a", severity: "warning" }
            exp_annotations:
              summary: "A budget on bad is over its limit and cannot evict. Run approx-evict check."

  - interval: 1m
    input_series:
      - { series: 'redis_script_values{job="cache", instance="bad", key="approx_warning_reserves_exceed_limit"}', values: 1x20 }
      - { series: 'redis_script_values{job="cache", instance="good", key="approx_warning_change_is_not_replicated"}', values: 1x20 }
    alert_rule_test:
      - alertname: ApproxWarning
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: "cache", instance: "bad", key: "approx_warning_reserves_exceed_limit", severity: "warning" }
            exp_annotations:
              summary: "Settings on bad work against each other. Run approx-evict check."

  - interval: 1m
    input_series:
      - { series: 'redis_memory_max_bytes{job="cache", instance="bad"}', values: 100x20 }
      - { series: 'redis_memory_used_bytes{job="cache", instance="bad"}', values: 98x20 }
      - { series: 'redis_script_values{job="cache", instance="bad", key="approx_maxmemory", filename="exporter.lua"}', values: 90x20 }
      - { series: 'redis_memory_max_bytes{job="cache", instance="good"}', values: 100x20 }
      - { series: 'redis_memory_used_bytes{job="cache", instance="good"}', values: 92x20 }
      - { series: 'redis_script_values{job="cache", instance="good", key="approx_maxmemory"}', values: 90x20 }
      - { series: 'redis_memory_max_bytes{job="cache", instance="unlimited"}', values: 0x20 }
      - { series: 'redis_memory_used_bytes{job="cache", instance="unlimited"}', values: 98x20 }
      - { series: 'redis_script_values{job="cache", instance="unlimited", key="approx_maxmemory"}', values: 90x20 }
      - { series: 'redis_memory_max_bytes{job="cache", instance="off"}', values: 100x20 }
      - { series: 'redis_memory_used_bytes{job="cache", instance="off"}', values: 100x20 }
      - { series: 'redis_script_values{job="cache", instance="off", key="approx_maxmemory"}', values: 0x20 }
    alert_rule_test:
      - alertname: ApproxHeadroomLow
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: "cache", instance: "bad", severity: "warning" }
            exp_annotations:
              summary: "bad is close to maxmemory. Lower approx.maxmemory, or bound its buffers."

  - interval: 1m
    input_series:
      - { series: 'redis_script_values{job="cache", instance="bad", key="approx_protected_bytes"}', values: 65x20 }
      - { series: 'redis_script_values{job="cache", instance="bad", key="approx_maxmemory"}', values: 100x20 }
      - { series: 'redis_script_values{job="cache", instance="good", key="approx_protected_bytes"}', values: 55x20 }
      - { series: 'redis_script_values{job="cache", instance="good", key="approx_maxmemory"}', values: 100x20 }
      - { series: 'redis_script_values{job="cache", instance="off", key="approx_protected_bytes"}', values: 65x20 }
      - { series: 'redis_script_values{job="cache", instance="off", key="approx_maxmemory"}', values: 0x20 }
    alert_rule_test:
      - alertname: ApproxProtectedKeysFillLevel
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: "cache", instance: "bad", severity: "warning" }
            exp_annotations:
              summary: "Protected keys fill most of bad. Protect fewer, or raise maxmemory, before writes fail."

  - interval: 1m
    input_series:
      - { series: 'redis_errors_total{job="cache", instance="bad", err="OOM"}', values: _x14 3x6 }
      - { series: 'redis_errors_total{job="cache", instance="good", err="OOM"}', values: 3x20 }
    alert_rule_test:
      - alertname: ApproxWritesRefused
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: "cache", instance: "bad", err: "OOM", severity: "critical" }
            exp_annotations:
              summary: "bad refuses writes for lack of memory. Run approx-evict check."

  - interval: 1m
    input_series:
      - { series: 'redis_script_values{job="cache", instance="bad", key="approx_refused_sizes"}', values: 0+5x20 }
      - { series: 'redis_script_values{job="cache", instance="good", key="approx_refused_sizes"}', values: 9x20 }
    alert_rule_test:
      - alertname: ApproxSizesRefused
        eval_time: 16m
        exp_alerts:
          - exp_labels: { job: "cache", instance: "bad", key: "approx_refused_sizes", severity: "warning" }
            exp_annotations:
              summary: "bad refuses MEMORY USAGE, so budgets evict too little."
