global:
  scrape_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: portcullis
    static_configs:
      - targets: ["gateway:9480"]
