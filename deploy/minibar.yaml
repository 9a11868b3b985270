# What docker-compose.yml gives both gateways. Each variable's default is its value there.
listen: ${LISTEN:-0.0.0.0:8080}
state_dir: ${STATE_DIR:-/var/lib/minibar}
admin:
  listen: ${ADMIN_LISTEN:-0.0.0.0:9090}
  token: ${MINIBAR_ADMIN_TOKEN}
node: ${NODE:-gateway}
log: {format: json, access: true}
redis: {url: "${REDIS_URL:-redis://redis:6379}"}
upstreams:
  supplier:
    url: ${SUPPLIER_URL:-http://supplier:8000}
    quota: [{requests: 40, per: 1s}]
routes:
  - name: hotels
    upstream: supplier
    cache: {ttl: 60s, stale_if_error: 10m, refresh_ahead: 80%}
