# When the alerts fire, for `promtool test rules`. The series are scraped every 5 s.
rule_files: [../../../deploy/monitoring/alerts.yml]
evaluation_interval: 5s
tests:
  - name: an unavailable partition fires at the first evaluation after the scrape that shows it
    interval: 5s
    input_series:
      - {series: 'tiergrid_unavailable_partitions{job="grid", instance="n1", space="shop"}', values: 0 0 2 2 0}
      - {series: 'tiergrid_unavailable_partitions{job="grid", instance="n2", space="shop"}', values: 0 0 0 0 0}
    promql_expr_test:
      - {eval_time: 5s, expr: 'count(ALERTS{alertname="TiergridPartitionUnavailable"})', exp_samples: []}
      - eval_time: 10s
        expr: count by (space, alertstate) (ALERTS{alertname="TiergridPartitionUnavailable"})
        exp_samples: [{labels: '{space="shop", alertstate="firing"}', value: 1}]
      - {eval_time: 20s, expr: 'count(ALERTS{alertname="TiergridPartitionUnavailable"})', exp_samples: []}

  - name: a grave finding fires at once, and a lesser one when it has lasted
    interval: 5s
    input_series:
      - {series: 'tiergrid_findings{job="grid", instance="n1", severity="unavailable", cause="disk_full"}', values: 1+0x70}
      - {series: 'tiergrid_findings{job="grid", instance="n1", severity="degraded", cause="node_down"}', values: 1+0x70}
    promql_expr_test:
      - eval_time: 5s
        expr: count by (cause) (ALERTS{alertstate="firing", cause!=""})
        exp_samples: [{labels: '{cause="disk_full"}', value: 1}]
      - eval_time: 305s
        expr: count by (cause) (ALERTS{alertstate="firing", cause!=""})
        exp_samples: [{labels: '{cause="disk_full"}', value: 1}, {labels: '{cause="node_down"}', value: 1}]

  - name: certificates with 31, 29 and 2 days left
    interval: 5s
    input_series:
      - {series: 'tiergrid_certificate_expiry_timestamp_seconds{certificate="authority"}', values: 2678400+0x2}
      - {series: 'tiergrid_certificate_expiry_timestamp_seconds{certificate="chain"}', values: 2505600+0x2}
      - {series: 'tiergrid_certificate_expiry_timestamp_seconds{certificate="node"}', values: 172800+0x2}
    promql_expr_test:
      - eval_time: 5s
        expr: count by (certificate, severity) (ALERTS{alertstate="firing", certificate!=""})
        exp_samples:
          - {labels: '{certificate="chain", severity="warning"}', value: 1}
          - {labels: '{certificate="node", severity="warning"}', value: 1}
          - {labels: '{certificate="node", severity="critical"}', value: 1}
