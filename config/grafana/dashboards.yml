# For /etc/grafana/provisioning/dashboards/. Put stationd.json in the folder named here.
apiVersion: 1
providers:
  - name: stationd
    type: file
    options:
      path: /var/lib/grafana/dashboards/stationd
