# Prometheus rules for the series of exporter.lua. Scrape each deployment under a job of its own.
groups:
  - name: approx-evict
    rules:
      - alert: ApproxNotLoaded
        expr: redis_script_values{key="approx_loaded"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has not loaded the module. Add its loadmodule line."

      - alert: ApproxHalted
        expr: redis_script_values{key="approx_halted"} == 1
        labels: { severity: critical }
        annotations:
          summary: "The module on {{ $labels.instance }} has halted and evicts nothing. Restart the server."

      - alert: ApproxSettingsDiffer
        expr: >
          max by (job) (redis_script_values{key="approx_digest"})
          != min by (job) (redis_script_values{key="approx_digest"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The nodes of {{ $labels.job }} differ in budgets or protections. Run approx-evict check."

      - alert: ApproxBudgetStuck
        expr: redis_script_values{key=~"approx_overall_stuck|approx_budget_stuck:.+"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A budget on {{ $labels.instance }} is over its limit and cannot evict. Run approx-evict check."

      - alert: ApproxWarning
        expr: redis_script_values{key=~"approx_warning_.+", key!="approx_warning_change_is_not_replicated"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Settings on {{ $labels.instance }} work against each other. Run approx-evict check."

      - alert: ApproxHeadroomLow
        # More than three quarters of the headroom is in use.
        expr: >
          (redis_memory_max_bytes - redis_memory_used_bytes) * 4
          < (redis_memory_max_bytes - ignoring (key, filename) (redis_script_values{key="approx_maxmemory"} > 0))
          and redis_memory_max_bytes > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is close to maxmemory. Lower approx.maxmemory, or bound its buffers."

      - alert: ApproxProtectedKeysFillLevel
        expr: >
          redis_script_values{key="approx_protected_bytes"}
          > ignoring (key) (0.6 * (redis_script_values{key="approx_maxmemory"} > 0))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Protected keys fill most of {{ $labels.instance }}. Protect fewer, or raise maxmemory, before writes fail."

      - alert: ApproxWritesRefused
        # The series is born with the first refusal, which increase() alone would miss.
        expr: >
          increase(redis_errors_total{err="OOM"}[5m]) > 0
          or (redis_errors_total{err="OOM"} unless redis_errors_total{err="OOM"} offset 5m)
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of memory. Run approx-evict check."

      - alert: ApproxSizesRefused
        expr: increase(redis_script_values{key="approx_refused_sizes"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses MEMORY USAGE, so budgets evict too little."
