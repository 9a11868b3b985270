# Amadeus. The bearer token is part of the key, so entries are shared among the callers of one token, for as long as it lives.
upstreams:
  amadeus: {url: "https://test.api.amadeus.com"}
routes:
  - name: offers
    match: {path: /v3/shopping/hotel-offers}
    upstream: amadeus
    cache:
      ttl: 2m
      stale_if_error: 5m
      key: {unordered: [{select: hotelIds, separator: ","}]}
      rules:
        # Sold out is a 400.
        - {when: {status: 400, equals: {select: "$.errors[0].code", value: 3664}}, ttl: 5s, failure: false}
        - {when: {status: 200, present: "$.errors[*]"}, ttl: 0s, failure: true}
        # A warning names a hotel that is missing from the reply, perhaps only because it timed out.
        - {when: {status: 200, present: "$.warnings[*]"}, ttl: 30s}
      tags:
        - {name: hotel, from: query, select: hotelIds}
        - {name: hotel, from: response, select: $..hotel.hotelId}
      drop_headers: [Ama-*Request-Id]
  - {name: booking, upstream: amadeus}
