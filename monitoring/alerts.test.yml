rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'talkplane_drops_total{instance="a", worker="0", reason="overload"}', values: "0+10x10" }
      - { series: 'talkplane_drops_total{instance="a", worker="0", reason="no_floor"}', values: "0+999x10" }
    alert_rule_test:
      - alertname: TalkplaneLosesVoice
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, reason: overload }
            exp_annotations: { summary: "Packets are dropped for want of capacity." }
