# The bearer token is part of the key, so entries are shared for as long as a token lives.
upstreams:
  amadeus: {url: "https://test.api.amadeus.com"}
routes:
  - name: offers
    match: {path: /v3/shopping/hotel-offers}
    upstream: amadeus
    cache:
      ttl: 2m
      stale_if_error: 5m
      tags:
        - {name: hotel, from: query, select: hotelIds}
        - {name: hotel, from: response, select: $..hotel.hotelId}
  - {name: booking, upstream: amadeus}
