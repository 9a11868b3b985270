# What docker-compose.yml gives both gateways.
listen: 0.0.0.0:8080
state_dir: /var/lib/minibar
admin: {listen: 0.0.0.0:9090, token: "${ADMIN_TOKEN}"}
redis: {url: "redis://redis:6379"}
upstreams:
  supplier: {url: "${SUPPLIER_URL:-https://api.supplier.example}"}
routes:
  - {name: search, upstream: supplier, cache: {ttl: 60s}}
