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
  - interval: 1m
    input_series:
      - { series: 'talkplane_control_nodes{instance="a"}', values: "2x10" }
      - { series: 'talkplane_media_nodes{instance="a"}', values: "2 1x9" }
    alert_rule_test:
      - alertname: TalkplaneLacksSpareNode
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "The cluster would not survive the loss of a node." }
