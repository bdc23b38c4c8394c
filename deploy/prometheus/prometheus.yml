# Scrape every node: each reports on itself alone. Give each cluster a job of its
# own, with a name that starts with "ipf", since the alerts group by job.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ipf
    # Off loopback, or with --management-cert. "ipf-node ca" prints the CA of a node's own.
    # scheme: https
    # tls_config: {ca_file: ipf-ca.pem}
    static_configs:
      - targets: ["127.0.0.1:7090"]
