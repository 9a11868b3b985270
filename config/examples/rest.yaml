# A JSON API that searches with GET or QUERY, and tags its own replies with Surrogate-Key.
upstreams:
  api: {url: "https://api.supplier.example"}
routes:
  - name: api
    upstream: api
    cache:
      methods: [GET, HEAD, QUERY]
      ttl: {200: 5m, 404: 10s}
      key: {ignore_query: [utm_*]}
