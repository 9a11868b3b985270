# Two gateways and their Redis: ADMIN_TOKEN=… SUPPLIER_URL=… docker compose up
x-gateway: &gateway
  build: .
  depends_on: [redis]
  environment: [ADMIN_TOKEN, SUPPLIER_URL]
  volumes: ["./config/examples/compose.yaml:/etc/minibar.yaml:ro"]

services:
  gateway-1:
    <<: *gateway
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9091:9090"]
  gateway-2:
    <<: *gateway
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:9092:9090"]
  redis:
    image: redis:7
    # Entries have a TTL and the purge log has none, so only entries are evicted.
    command: redis-server --maxmemory 512mb --maxmemory-policy volatile-lru
