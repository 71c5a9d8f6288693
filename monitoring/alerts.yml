# Alert rules for Prometheus. They expect the scrape job to be named talkplane.
groups:
  - name: talkplane
    rules:
      - alert: TalkplaneDown
        expr: up{job="talkplane"} == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "The server does not answer." }
      - alert: TalkplaneSilent
        expr: talkplane_worker_stalled == 1 or talkplane_link_up == 0
        labels: { severity: critical }
        annotations: { summary: "A worker has stalled or the media link is down, so voice does not flow." }
      - alert: TalkplaneEmergency
        expr: talkplane_emergency_groups > 0
        labels: { severity: critical }
        annotations: { summary: "A group is in an emergency." }
      - alert: TalkplaneLosesVoice
        expr: sum by (instance, reason) (rate(talkplane_drops_total{reason=~"overload|stale_voice|stale_arrival|socket_full|no_buffer|port_refused|hand_over_full|mixer_full"}[2m])) > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Packets are dropped for want of capacity." }
      - alert: TalkplaneBondDegraded
        expr: talkplane_bond_members_down > 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "A member of the media bond is down, so the link may have no backup." }
      - alert: TalkplaneDeviceLosesFrames
        expr: rate(talkplane_device_receive_drops_total[2m]) > 0 or rate(talkplane_device_transmit_drops_total[2m]) > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The network device loses frames." }
      - alert: TalkplaneWorkerOverloaded
        expr: talkplane_worker_overloaded == 1
        labels: { severity: critical }
        annotations: { summary: "Worker {{ $labels.worker }} sheds voice." }
      - alert: TalkplaneMediaFull
        expr: talkplane_worker_full == 1 or talkplane_mixer_full == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "A worker or mixer is full, so routine calls may be refused or degraded." }
      - alert: TalkplaneOverloaded
        expr: talkplane_overload > 0
        labels: { severity: warning }
        annotations: { summary: "Overload ({{ $labels.kind }}){{ with $labels.offender }}, caused by {{ . }}{{ end }}." }
      - alert: TalkplaneWorkerBusy
        expr: rate(talkplane_busy_seconds_total[5m]) > 0.7
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A worker is over 70 % busy." }
      - alert: TalkplaneSlowGrants
        expr: histogram_quantile(0.99, rate(talkplane_grant_seconds_bucket[5m])) > 0.002
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A worker takes over 2 ms to grant the floor." }
      - alert: TalkplaneMixerOverloaded
        expr: rate(talkplane_mixer_shed_total[2m]) > 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "A mixer skips frames." }
      - alert: TalkplaneRecordingFails
        expr: talkplane_recording_failing == 1
        labels: { severity: critical }
        annotations: { summary: "Talk bursts or their voice are not being recorded. The status has the cause." }
      - alert: TalkplaneStoreFailing
        expr: talkplane_store_failing == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Changes cannot be stored, and would be lost at a restart." }
      - alert: TalkplaneDisabledRadioActive
        expr: increase(talkplane_disabled_user_attempts_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "A disabled user's radio tries to get service. The log has its address." }
      - alert: TalkplaneIsolated
        expr: talkplane_isolated == 1
        labels: { severity: critical }
        annotations: { summary: "A control node serves without etcd. The cluster may be in two halves." }
      - alert: TalkplaneBug
        expr: increase(talkplane_control_panics_total[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: "A request was abandoned for a bug. The log says where." }
      - alert: TalkplanePartnerDown
        expr: talkplane_partners_down > 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "A partner system does not answer." }
      - alert: TalkplaneLacksSpareNode
        expr: talkplane_control_nodes < 2 or talkplane_media_nodes < 2
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The cluster would not survive the loss of a node." }
