# GraphQL, with the selectors of Travelgate's hotel search. One URL searches and books.
# A mutation is never cached, and a reply with top-level `errors` is not stored. A request with only a persisted hash has no
# `query`, so it goes to the second route. Other queries that must be live, such as a quote, need a route before this one.
upstreams:
  graphql: {url: "https://api.supplier.example"}
routes:
  - name: quote
    match: {body: $.variables.criteriaQuote}
    upstream: graphql
  - name: search
    match: {methods: POST, body: $.query}
    embedded: [$.query]                   # so that the query's layout does not count
    upstream: graphql
    cache:
      methods: [POST]
      ttl: 60s
      key: {unordered: [$.variables.criteriaSearch.hotels]}
      rules:
        # Errors that are reported inside `data`.
        - {when: {present: "$.data..errors[*]"}, ttl: 0s}
        # Sold out.
        - {when: {status: 200, present: $.data.hotelX.search, empty: $.data.hotelX.search.options}, ttl: 5s}
      tags:
        - {name: hotel, from: request, select: $.variables.criteriaSearch.hotels}
        - {name: hotel, from: response, select: $..hotelCode}
  - {name: booking, upstream: graphql}
