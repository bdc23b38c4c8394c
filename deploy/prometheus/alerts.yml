# Alerts for ipf. Test them with: promtool test rules alerts_test.yml
groups:
  - name: ipf
    rules:
      - alert: IpfNodeDown
        expr: up{job=~"ipf.*"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: IpfNodeNotReady
        expr: ipf_ready == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} holds no rules, or outdated ones."

      - alert: IpfNodeProblem
        expr: ipf_problem == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot take part in the cluster; ipfctl cluster status says why."

      - alert: IpfNoLeader
        expr: max by (job) (ipf_raft_has_leader) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }} has no leader, so its rules cannot change."

      - alert: IpfNodeCutOff
        expr: ipf_raft_leader_contact_age_seconds > 30 and on (job) max by (job) (ipf_raft_has_leader) == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not hear from the leader, and enforces old rules."

      - alert: IpfNodeLagging
        expr: max by (job) (ipf_raft_commit_index offset 1m) - on (job) group_right ipf_raft_applied_index > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} lacks changes that are over a minute old."

      - alert: IpfFrequentElections
        expr: max by (job) (changes(ipf_raft_term[15m])) > 5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }} keeps electing leaders; look at its disks, network and --election-timeout."

      - alert: IpfFilterDisabled
        expr: ipf_filter_enabled == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} lets all traffic through."

      - alert: IpfFeedStale
        expr: min by (job, feed) (ipf_feed_stale) == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Feed {{ $labels.feed }} fails, and its last good list stays; ipfctl feed list says why."

      - alert: IpfFeedOld
        expr: min by (job, feed) (ipf_feed_age_seconds - 3 * ipf_feed_interval_seconds) > 300
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Feed {{ $labels.feed }} has missed three downloads."

      - alert: IpfHostNameStale
        expr: min by (job, list) (ipf_list_stale_hosts) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "A host name in list {{ $labels.list }} does not resolve; ipfctl list show says which."

      - alert: IpfWebhookFailing
        expr: min by (job, webhook) (ipf_webhook_failures) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Webhook {{ $labels.webhook }} cannot deliver; ipfctl webhook list says why."

      - alert: IpfCertificateFailing
        expr: max by (job, host) (ipf_certificate_failing) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The certificate for {{ $labels.host }} needs attention; ipfctl cert list says why."

      # A certificate that is short-lived and renewed in time is not failing.
      - alert: IpfCertificateExpiring
        expr: min by (job, host) (ipf_certificate_expiry_timestamp_seconds and ipf_certificate_failing > 0) - time() < 7 * 86400
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: "The certificate for {{ $labels.host }} has under 7 days left, and is not being renewed."

      - alert: IpfLimiterFull
        expr: rate(ipf_limiter_evictions_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} forgets request counts early; raise --limiter-memory-mb."

      - alert: IpfBansHeld
        expr: ipf_limiter_held_bans > 0 and on (job, instance) changes(ipf_raft_applied_index[2m]) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} enforces bans that the other nodes do not have."

      - alert: IpfAuditDiskFailing
        expr: sum by (job, instance) (increase(ipf_audit_dropped_total{cause="disk"}[10m])) > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot write its audit trail."

      - alert: IpfAuditFlooded
        expr: sum by (job, instance) (rate(ipf_audit_dropped_total{cause="flood"}[5m])) > 0
        for: 10m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.instance }} refuses more distinct clients than its audit trail records."
