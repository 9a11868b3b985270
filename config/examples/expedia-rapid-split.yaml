# Expedia Rapid, cached property by property.
# Authorization changes every second, so only the API key in it counts. A hit therefore does not check the
# signature: let only your own callers reach this route, or set require_client_key.
upstreams:
  rapid: {url: "https://test.ean.com"}
routes:
  - name: availability
    match: {path: /v3/properties/availability}
    upstream: rapid
    cache:
      ttl: 60s
      split:
        ids: {query: property_id}
        items: "$[*]"
        id: $.property_id
        max_ids: 250
      key:
        headers: [Test]                   # asks for a canned reply
        ignore_headers: [Authorization]
        unordered: [property_id]          # the order of `occupancy` does matter
      tenant: {header: Authorization, pattern: "(?i)APIKey=([^,]+)"}      # the SDK writes it in lower case
      rules:
        # A result is a list, and an error is an object with a `type`.
        - {when: {status: 200, present: $.type}, ttl: 0s, failure: true}
        - {when: {status: 200, empty: $}, ttl: 5s}
      tags: [{name: hotel, from: query, select: property_id}]
      drop_headers: [Rate-Limit-*, Transaction-Id]
  - {name: booking, upstream: rapid}
