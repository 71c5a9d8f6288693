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
  - interval: 1m
    input_series:
      - { series: 'talkplane_drops_total{instance="a", worker="1", reason="stale_voice"}', values: "0+10x10" }
      - { series: 'talkplane_device_receive_drops_total{instance="a"}', values: "7x10" }
      - { series: 'talkplane_device_transmit_drops_total{instance="a"}', values: "0+10x10" }
      - { series: 'talkplane_worker_overloaded{instance="a", worker="0"}', values: "0x10" }
      - { series: 'talkplane_worker_overloaded{instance="a", worker="1"}', values: "0 1x9" }
      - { series: 'talkplane_mixer_full{instance="a", mixer="0"}', values: "0 1x9" }
    alert_rule_test:
      - alertname: TalkplaneLosesVoice
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, reason: stale_voice }
            exp_annotations: { summary: "Packets are dropped for want of capacity." }
      - alertname: TalkplaneDeviceLosesFrames
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "The network device loses frames." }
      - alertname: TalkplaneWorkerOverloaded
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, worker: "1" }
            exp_annotations: { summary: "Worker 1 sheds voice." }
      - alertname: TalkplaneMediaFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, mixer: "0" }
            exp_annotations: { summary: "A worker or mixer is full, so routine calls may be refused or degraded." }
  - interval: 1m
    input_series:
      - { series: 'talkplane_overload{instance="a", kind="sip", offender=""}', values: "0x3" }
      - { series: 'talkplane_overload{instance="a", kind="quota", offender="sip:a@example.org"}', values: "1x3" }
    alert_rule_test:
      - alertname: TalkplaneOverloaded
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, kind: quota, offender: "sip:a@example.org" }
            exp_annotations: { summary: "Overload (quota), caused by sip:a@example.org." }
  - interval: 1m
    input_series:
      - { series: 'talkplane_disabled_user_attempts_total{instance="a"}', values: "0 0 3 3" }
    alert_rule_test:
      - alertname: TalkplaneDisabledRadioActive
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "A disabled user's radio tries to get service. The log has its address." }
  - interval: 1m
    input_series:
      - { series: 'talkplane_recording_failing{instance="a"}', values: "0 1" }
    alert_rule_test:
      - alertname: TalkplaneRecordingFails
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "Talk bursts or their voice are not being recorded. The status has the cause." }
  - interval: 1m
    input_series:
      - { series: 'talkplane_isolated{instance="a"}', values: "0 1x4" }
      - { series: 'talkplane_control_panics_total{instance="a"}', values: "0 0 1x3" }
    alert_rule_test:
      - alertname: TalkplaneIsolated
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "A control node serves without etcd. The cluster may be in two halves." }
      - alertname: TalkplaneBug
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "A request was abandoned for a bug. The log says where." }
