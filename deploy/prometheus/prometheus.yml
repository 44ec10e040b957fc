# Scrapes one proxy on this host. See docs/monitoring.md.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: mediaproxy
    # With --token:
    # authorization: {credentials_file: /etc/prometheus/mediaproxy.token}
    # With --http-cert:
    # scheme: https
    # tls_config: {ca_file: /etc/prometheus/mediaproxy-ca.pem}
    static_configs:
      - targets: ["127.0.0.1:7380"]
      # Scrape a proxy and its standby at their own addresses, under one label:
      # - targets: ["10.1.0.5:7380", "10.1.0.6:7380"]
      #   labels: {pair: north}
