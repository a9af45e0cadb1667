# Prometheus alerts. Set `metrics` in the policy, scrape it as the job `fectun`, and list this file
# under `rule_files`. To test a change: promtool test rules alerts_test.yml
groups:
  - name: fectun
    rules:
      - alert: FectunDown
        expr: up{job="fectun"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: fectun on {{ $labels.instance }} does not answer, so no call there is protected

      # Leave out peers that come and go, as with {peer!~"laptop.*"}.
      - alert: FectunPeerDown
        expr: fectun_peer_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The peer {{ $labels.peer }} is down

      # The first term is for calls that are not taken, the second for those that are handed back.
      - alert: FectunCallsUnprotected
        expr: fectun_peer_direct_flows > 0 or rate(fectun_peer_packets_bypassed_total[2m]) > 10
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: Calls to {{ $labels.peer }} go unprotected; run `fectun doctor` during one

      # Only with enough traffic for the share to mean something.
      - alert: FectunLossAfterRepair
        expr: |
          1 - rate(fectun_peer_packets_delivered_total[5m]) / rate(fectun_peer_packets_expected_total[5m]) > 0.02
          and rate(fectun_peer_packets_expected_total[5m]) > 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Calls from {{ $labels.peer }} lose {{ $value | humanizePercentage }} after repair

      - alert: FectunMeteredLinkInUse
        expr: |
          sum without (path) (
            (increase(fectun_link_sent_bytes_total[1h]) + increase(fectun_link_received_bytes_total[1h]))
            and fectun_link_metered == 1
          ) > 10e6
        labels: {severity: info}
        annotations:
          summary: A metered link to {{ $labels.peer }} has carried {{ $value | humanize }}B in an hour

      # From 80%, the link is kept for voice. At 100%, fectun stops using it.
      - alert: FectunMonthlyLimit
        expr: fectun_link_month_used_bytes / fectun_link_monthly_limit_bytes >= 0.8
        labels: {severity: warning}
        annotations:
          summary: The link {{ $labels.device }} has used {{ $value | humanizePercentage }} of its monthly limit
