# Hotelbeds. A search is a POST in JSON or XML. /checkrates and /bookings beside it are POSTs too, and are not cached.
# Api-key names the account, and is in the key. X-Signature changes every second and is not, so a hit does not check it:
# let only your own callers reach this route, or set require_client_key.
upstreams:
  hotelbeds: {url: "https://api.test.hotelbeds.com"}
routes:
  - name: availability
    match: {path: /hotel-api/1.0/hotels, methods: POST}
    upstream: hotelbeds
    cache:
      methods: [POST]
      ttl: 60s
      key: {unordered: [$.hotels.hotel, /*/hotels/hotel]}
      echo:
        - {request: $.echoToken, response: $.echoToken}
        # The Java SDK sends `echo`, and reads `echoToken`.
        - {request: $.echo, response: "$['echo', 'echoToken']"}
        - {request: /*/@echoToken, response: /*/@echoToken}
      rules:
        # A bad signature may be a 403 too, so the text decides.
        - {when: {status: 403, matches: {pattern: "(?i)quota"}}, ttl: 0s, quota_spent: true}
        - {when: {status: 200, matches: {pattern: SYSTEM_ERROR}, absent: $.hotels, empty: /*/hotels}, ttl: 0s, failure: true}
        - {when: {present: $.error}, ttl: 0s}
        - {when: {present: /*/error}, ttl: 0s}
        # Sold out.
        - {when: {status: 200, equals: {select: $.hotels.total, value: 0}}, ttl: 5s}
        - {when: {status: 200, equals: {select: /*/hotels/@total, value: 0}}, ttl: 5s}
      tags:
        - {name: hotel, from: request, select: $.hotels.hotel}
        - {name: hotel, from: request, select: /*/hotels/hotel}
        - {name: hotel, from: response, select: "$.hotels.hotels[*].code"}
        - {name: hotel, from: response, select: /*/hotels/hotel/@code}
      drop_headers: [X-Ratelimit-*]
  - {name: booking, upstream: hotelbeds}
