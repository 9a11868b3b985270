# Authorization changes every second, so only the API key in it counts. The order of `occupancy` matters.
upstreams:
  rapid: {url: "https://test.ean.com"}
routes:
  - name: availability
    match: {path: /v3/properties/availability}
    upstream: rapid
    cache:
      ttl: 60s
      key: {ignore_headers: [Authorization], unordered: [property_id]}
      tenant: {header: Authorization, pattern: "APIKey=([^,]+)"}
      tags: [{name: hotel, from: query, select: property_id}]
      drop_headers: [Rate-Limit-*, Transaction-Id]
  - {name: booking, upstream: rapid}
