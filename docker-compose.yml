# Two gateways before the demo supplier, with Redis, Prometheus and Grafana, on loopback only:
#   ADMIN_TOKEN=secret docker compose up --build
x-environment: &environment
  MINIBAR_ADMIN_TOKEN: ${ADMIN_TOKEN:?choose a token for the admin API}

x-gateway: &gateway
  build: .
  depends_on: [redis, supplier]
  restart: unless-stopped
  stop_grace_period: 70s
  volumes: ["./deploy/minibar.yaml:/etc/minibar/minibar.yaml:ro"]

services:
  gateway-1:
    <<: *gateway
    environment: {<<: *environment, NODE: gateway-1}
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9091:9090"]
  gateway-2:
    <<: *gateway
    environment: {<<: *environment, NODE: gateway-2}
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:9092:9090"]
  supplier:
    build: .
    command: [demo, --supplier, "0.0.0.0:8000"]
    init: true
    restart: unless-stopped
    healthcheck: {disable: true}
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, /etc/redis.conf]
    volumes: ["./deploy/redis.conf:/etc/redis.conf:ro"]
  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9093:9090"]
  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/minibar.json
    volumes:
      - ./deploy/grafana/datasource.yaml:/etc/grafana/provisioning/datasources/minibar.yaml:ro
      - ./deploy/grafana/provider.yaml:/etc/grafana/provisioning/dashboards/minibar.yaml:ro
      - ./deploy/grafana/dashboard.json:/etc/grafana/dashboards/minibar.json:ro
    ports: ["127.0.0.1:3000:3000"]
