# In each test, `office` is in trouble and `calm` is not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="fectun", instance="office"}', values: 1 0x9}
      - {series: 'up{job="fectun", instance="calm"}', values: 1 1 1 1 1 0 1}
      - {series: 'fectun_peer_up{peer="office"}', values: 1 0x9}
      - {series: 'fectun_peer_up{peer="calm"}', values: 1 1 1 1 1 0 1}
    alert_rule_test:
      - alertname: FectunDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: fectun, instance: office}
            exp_annotations: {summary: "fectun on office does not answer, so no call there is protected"}
      - alertname: FectunPeerDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, peer: office}
            exp_annotations: {summary: The peer office is down}

  - interval: 1m
    input_series:
      - {series: 'fectun_peer_direct_flows{peer="office"}', values: 2x9}
      - {series: 'fectun_peer_packets_bypassed_total{peer="refusing office"}', values: 0+3000x9}
      - {series: 'fectun_peer_direct_flows{peer="calm"}', values: 0 1 0 0 0 0 1}
      - {series: 'fectun_peer_packets_bypassed_total{peer="calm"}', values: 0+20x9}
    alert_rule_test:
      - alertname: FectunCallsUnprotected
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, peer: office}
            exp_annotations: {summary: Calls to office go unprotected; run `fectun doctor` during one}
          - exp_labels: {severity: warning, peer: refusing office}
            exp_annotations: {summary: Calls to refusing office go unprotected; run `fectun doctor` during one}

  - interval: 1m
    input_series:
      - {series: 'fectun_peer_packets_expected_total{peer="office"}', values: 0+3000x9}
      - {series: 'fectun_peer_packets_delivered_total{peer="office"}', values: 0+2850x9}
      - {series: 'fectun_peer_packets_expected_total{peer="calm"}', values: 0+3000x9}
      - {series: 'fectun_peer_packets_delivered_total{peer="calm"}', values: 0+2990x9}
      - {series: 'fectun_peer_packets_expected_total{peer="nearly idle"}', values: 0+2x9}
      - {series: 'fectun_peer_packets_delivered_total{peer="nearly idle"}', values: 0+1x9}
    alert_rule_test:
      - alertname: FectunLossAfterRepair
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, peer: office}
            exp_annotations: {summary: Calls from office lose 5% after repair}

  - interval: 1m
    input_series:
      - {series: 'fectun_link_metered{peer="office", device="wwan0", path="1"}', values: 1x70}
      - {series: 'fectun_link_sent_bytes_total{peer="office", device="wwan0", path="1"}', values: 0+100000x70}
      - {series: 'fectun_link_received_bytes_total{peer="office", device="wwan0", path="1"}', values: 0+100000x70}
      - {series: 'fectun_link_metered{peer="office", device="wlan0", path="0"}', values: 0x70}
      - {series: 'fectun_link_sent_bytes_total{peer="office", device="wlan0", path="0"}', values: 0+900000x70}
      - {series: 'fectun_link_received_bytes_total{peer="office", device="wlan0", path="0"}', values: 0+900000x70}
      - {series: 'fectun_link_metered{peer="calm", device="wwan0", path="1"}', values: 1x70}
      - {series: 'fectun_link_sent_bytes_total{peer="calm", device="wwan0", path="1"}', values: 0+3000x70}
      - {series: 'fectun_link_received_bytes_total{peer="calm", device="wwan0", path="1"}', values: 0+3000x70}
    alert_rule_test:
      - alertname: FectunMeteredLinkInUse
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: info, peer: office, device: wwan0}
            exp_annotations: {summary: A metered link to office has carried 12MB in an hour}

  - interval: 1m
    input_series:
      - {series: 'fectun_link_month_used_bytes{instance="office", device="wwan0"}', values: 700+100x2}
      - {series: 'fectun_link_monthly_limit_bytes{instance="office", device="wwan0"}', values: 1000x2}
      - {series: 'fectun_link_month_used_bytes{instance="calm", device="wwan0"}', values: 790x2}
      - {series: 'fectun_link_monthly_limit_bytes{instance="calm", device="wwan0"}', values: 1000x2}
    alert_rule_test:
      - alertname: FectunMonthlyLimit
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: office, device: wwan0}
            exp_annotations: {summary: The link wwan0 has used 90% of its monthly limit}
