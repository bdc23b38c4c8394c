# Each alert stays silent at first, and fires once its cause has lasted.
rule_files:
  - alerts.yml

tests:
  - name: IpfNodeDown
    interval: 1m
    input_series:
      - series: up{job="ipf", instance="a"}
        values: 1 0x30
    alert_rule_test:
      - {alertname: IpfNodeDown, eval_time: 1m}
      - alertname: IpfNodeDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: critical}
            exp_annotations: {summary: "a does not answer."}

  - name: IpfNodeNotReady
    interval: 1m
    input_series:
      - series: ipf_ready{job="ipf", instance="a"}
        values: 1 0x30
    alert_rule_test:
      - {alertname: IpfNodeNotReady, eval_time: 1m}
      - alertname: IpfNodeNotReady
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: critical}
            exp_annotations: {summary: "a holds no rules, or outdated ones."}

  - name: IpfNodeProblem
    interval: 1m
    input_series:
      - series: ipf_problem{job="ipf", instance="a"}
        values: 0 1x30
    alert_rule_test:
      - {alertname: IpfNodeProblem, eval_time: 1m}
      - alertname: IpfNodeProblem
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: critical}
            exp_annotations: {summary: "a cannot take part in the cluster; ipfctl cluster status says why."}

  - name: IpfNoLeader
    interval: 1m
    input_series:
      - series: ipf_raft_has_leader{job="ipf", instance="a"}
        values: 1 0x30
    alert_rule_test:
      - {alertname: IpfNoLeader, eval_time: 1m}
      - alertname: IpfNoLeader
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, severity: critical}
            exp_annotations: {summary: "ipf has no leader, so its rules cannot change."}

  - name: IpfNodeCutOff
    interval: 1m
    input_series:
      - series: ipf_raft_leader_contact_age_seconds{job="ipf", instance="a"}
        values: 0+60x30
      - series: ipf_raft_has_leader{job="ipf", instance="b"}
        values: 1x30
    alert_rule_test:
      - {alertname: IpfNodeCutOff, eval_time: 1m}
      - alertname: IpfNodeCutOff
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: warning}
            exp_annotations: {summary: "a does not hear from the leader, and enforces old rules."}

  - name: IpfNodeLagging
    interval: 1m
    input_series:
      - series: ipf_raft_applied_index{job="ipf", instance="a"}
        values: 0x30
      - series: ipf_raft_commit_index{job="ipf", instance="b"}
        values: 0+10x30
      - series: ipf_raft_applied_index{job="ipf", instance="b"}
        values: 0+10x30
    alert_rule_test:
      - {alertname: IpfNodeLagging, eval_time: 1m}
      - alertname: IpfNodeLagging
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: warning}
            exp_annotations: {summary: "a lacks changes that are over a minute old."}

  - name: IpfFrequentElections
    interval: 1m
    input_series:
      - series: ipf_raft_term{job="ipf", instance="a"}
        values: 1+1x30
    alert_rule_test:
      - {alertname: IpfFrequentElections, eval_time: 1m}
      - alertname: IpfFrequentElections
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, severity: warning}
            exp_annotations: {summary: "ipf keeps electing leaders; look at its disks, network and --election-timeout."}

  - name: IpfFilterDisabled
    interval: 1m
    input_series:
      - series: ipf_filter_enabled{job="ipf", instance="a"}
        values: 1 0x30
    alert_rule_test:
      - {alertname: IpfFilterDisabled, eval_time: 1m}
      - alertname: IpfFilterDisabled
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: warning}
            exp_annotations: {summary: "a lets all traffic through."}

  - name: IpfFeedStale
    interval: 1m
    input_series:
      - series: ipf_feed_stale{job="ipf", instance="a", feed="drop"}
        values: 0 1x30
    alert_rule_test:
      - {alertname: IpfFeedStale, eval_time: 1m}
      - alertname: IpfFeedStale
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, feed: drop, severity: warning}
            exp_annotations: {summary: "Feed drop fails, and its last good list stays; ipfctl feed list says why."}

  - name: IpfFeedOld
    interval: 1m
    input_series:
      - series: ipf_feed_age_seconds{job="ipf", instance="a", feed="drop"}
        values: 0+60x30
      - series: ipf_feed_interval_seconds{job="ipf", instance="a", feed="drop"}
        values: 60x30
    alert_rule_test:
      - {alertname: IpfFeedOld, eval_time: 1m}
      - alertname: IpfFeedOld
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, feed: drop, severity: warning}
            exp_annotations: {summary: "Feed drop has missed three downloads."}

  - name: IpfHostNameStale
    interval: 1m
    input_series:
      - series: ipf_list_stale_hosts{job="ipf", instance="a", list="office"}
        values: 0 1x30
    alert_rule_test:
      - {alertname: IpfHostNameStale, eval_time: 5m}
      - alertname: IpfHostNameStale
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, list: office, severity: warning}
            exp_annotations: {summary: "A host name in list office does not resolve; ipfctl list show says which."}

  - name: IpfWebhookFailing
    interval: 1m
    input_series:
      - series: ipf_webhook_failures{job="ipf", instance="a", webhook="ops"}
        values: 0+1x30
    alert_rule_test:
      - {alertname: IpfWebhookFailing, eval_time: 5m}
      - alertname: IpfWebhookFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, webhook: ops, severity: warning}
            exp_annotations: {summary: "Webhook ops cannot deliver; ipfctl webhook list says why."}

  - name: IpfCertificateFailing
    interval: 1m
    input_series:
      - series: ipf_certificate_failing{job="ipf", instance="a", host="shop.example"}
        values: 0 1x30
      - series: ipf_certificate_failing{job="ipf", instance="b", host="shop.example"}
        values: 0 1x30
    alert_rule_test:
      - {alertname: IpfCertificateFailing, eval_time: 10m}
      - alertname: IpfCertificateFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, host: shop.example, severity: warning}
            exp_annotations: {summary: "The certificate for shop.example needs attention; ipfctl cert list says why."}

  - name: IpfCertificateExpiring
    interval: 1m
    input_series:
      - series: ipf_certificate_failing{job="ipf", instance="a", host="shop.example"}
        values: 1x60
      - series: ipf_certificate_expiry_timestamp_seconds{job="ipf", instance="a", host="shop.example"}
        values: 606000x60 # 7 days and 20 minutes
      - series: ipf_certificate_failing{job="ipf", instance="a", host="short-lived.example"}
        values: 0x60
      - series: ipf_certificate_expiry_timestamp_seconds{job="ipf", instance="a", host="short-lived.example"}
        values: 86400x60
    alert_rule_test:
      - {alertname: IpfCertificateExpiring, eval_time: 30m}
      - alertname: IpfCertificateExpiring
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: ipf, host: shop.example, severity: critical}
            exp_annotations: {summary: "The certificate for shop.example has under 7 days left, and is not being renewed."}

  - name: IpfLimiterFull
    interval: 1m
    input_series:
      - series: ipf_limiter_evictions_total{job="ipf", instance="a"}
        values: 0+5x30
    alert_rule_test:
      - {alertname: IpfLimiterFull, eval_time: 1m}
      - alertname: IpfLimiterFull
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: warning}
            exp_annotations: {summary: "a forgets request counts early; raise --limiter-memory-mb."}

  - name: IpfBansHeld
    interval: 1m
    input_series:
      - series: ipf_limiter_held_bans{job="ipf", instance="a"}
        values: 0 3x30
      - series: ipf_raft_applied_index{job="ipf", instance="a"}
        values: 7x30
    alert_rule_test:
      - {alertname: IpfBansHeld, eval_time: 1m}
      - alertname: IpfBansHeld
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: warning}
            exp_annotations: {summary: "a enforces bans that the other nodes do not have."}

  - name: IpfAuditDiskFailing
    interval: 1m
    input_series:
      - series: ipf_audit_dropped_total{job="ipf", instance="a", cause="disk"}
        values: 0 0+5x30
    alert_rule_test:
      - {alertname: IpfAuditDiskFailing, eval_time: 1m}
      - alertname: IpfAuditDiskFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: warning}
            exp_annotations: {summary: "a cannot write its audit trail."}

  - name: IpfAuditFlooded
    interval: 1m
    input_series:
      - series: ipf_audit_dropped_total{job="ipf", instance="a", cause="flood"}
        values: 0 0+5x30
    alert_rule_test:
      - {alertname: IpfAuditFlooded, eval_time: 1m}
      - alertname: IpfAuditFlooded
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: ipf, instance: a, severity: info}
            exp_annotations: {summary: "a refuses more distinct clients than its audit trail records."}

  - name: a busy and healthy node raises nothing
    interval: 1m
    input_series:
      - series: up{job="ipf", instance="a"}
        values: 1x30
      - series: ipf_ready{job="ipf", instance="a"}
        values: 1x30
      - series: ipf_problem{job="ipf", instance="a"}
        values: 0x30
      - series: ipf_filter_enabled{job="ipf", instance="a"}
        values: 1x30
      - series: ipf_raft_has_leader{job="ipf", instance="a"}
        values: 1x10 0 1x20
      - series: ipf_raft_term{job="ipf", instance="a"}
        values: 2x10 3x20
      - series: ipf_raft_leader_contact_age_seconds{job="ipf", instance="a"}
        values: 0x30
      - series: ipf_raft_commit_index{job="ipf", instance="a"}
        values: 50+900x30
      - series: ipf_raft_applied_index{job="ipf", instance="a"}
        values: 0+900x30
      - series: ipf_limiter_held_bans{job="ipf", instance="a"}
        values: 4x30
      - series: ipf_limiter_evictions_total{job="ipf", instance="a"}
        values: 9x30
      - series: ipf_feed_stale{job="ipf", instance="a"}
        values: 0x30
      - series: ipf_feed_age_seconds{job="ipf", instance="a"}
        values: 0+60x30
      - series: ipf_feed_interval_seconds{job="ipf", instance="a"}
        values: 3600x30
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[30m])
        eval_time: 30m
        exp_samples: []
