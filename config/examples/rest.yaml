# A JSON API that searches with GET or QUERY, and tags its own replies with Surrogate-Key. Its POSTs are not cached.
# They have a route of their own, so that failing searches do not open their breaker.
upstreams:
  api: {url: "https://api.supplier.example"}
routes:
  - name: api
    match: {methods: [GET, HEAD, QUERY]}
    upstream: api
    cache:
      methods: [GET, HEAD, QUERY]
      ttl: {200: 5m, 404: 10s}
      key: {ignore_query: [utm_*]}
      rules:
        # An error inside a 200. `"error": null` and `"errors": []` are none.
        - {when: {present: $.error}, ttl: 0s}
        - {when: {present: "$.errors[*]"}, ttl: 0s}
      echo: [{header: X-Request-Id}]
      drop_headers: [X-RateLimit-*, RateLimit*]
  - {name: booking, upstream: api}
