# Search is a JSON POST. Api-key names the account, and X-Signature, which changes every second, is not keyed.
upstreams:
  hotelbeds: {url: "https://api.test.hotelbeds.com"}
routes:
  - name: availability
    match: {path: /hotel-api/1.0/hotels, methods: POST}
    upstream: hotelbeds
    cache:
      methods: [POST]
      ttl: 60s
      key: {headers: [Accept], unordered: [$.hotels.hotel]}
      rules: [{when: {status: 200, equals: {select: $.hotels.total, value: 0}}, ttl: 5s}]
      tags:
        - {name: hotel, from: request, select: $.hotels.hotel}
        - {name: hotel, from: response, select: "$.hotels.hotels[*].code"}
  - {name: booking, upstream: hotelbeds}
