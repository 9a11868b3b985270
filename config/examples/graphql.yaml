# GraphQL, with the selectors of Travelgate's hotel search. One URL searches and books.
# A mutation is never cached, and a reply with top-level `errors` is not stored.
upstreams:
  graphql: {url: "https://api.supplier.example"}
routes:
  # A quote is a query, but must be live. Any other such query needs a route here too.
  - name: quote
    match: {body: "$[?search(@, 'quote *[(]') || @.criteriaQuote]"}
    upstream: graphql
  - name: search
    # `query` must hold an operation. Beside a persisted hash, which may be a booking's, it is absent, null or empty.
    # Mutations are left to the last route, so that failing searches do not open their breaker.
    match: {methods: POST, body: "$[?@ == $.query && search(@, '[{]') && !search(@, 'mutation')]"}
    embedded: [$.query]                   # so that the query's layout does not count
    upstream: graphql
    cache:
      methods: [POST]
      ttl: 60s
      key: {unordered: [$.variables.criteriaSearch.hotels]}
      rules:
        # Sold out is type 204. The same error also stands for a seller's time-out, so nothing else may be reported.
        - when:
            status: 200
            present: "$.data.hotelX.search['errors', 'warnings'][?@.type == '204']"
            absent: "$.data.hotelX.search['errors', 'warnings'][?@.type != '204' && @.code != 'ALL_PROCESSES_FAILED']"
            empty: $.data.hotelX.search.options
          ttl: 5s
        # Other errors that are reported inside `data`.
        - {when: {present: "$.data..errors[?@.code == 'INTERNAL_ERROR' || @.code == 'TIMEOUT']"}, ttl: 0s, failure: true}
        - {when: {present: "$.data..errors[*]"}, ttl: 0s}
        # No options, and no reason given.
        - {when: {status: 200, present: $.data.hotelX.search, empty: $.data.hotelX.search.options}, ttl: 5s}
      tags:
        - {name: hotel, from: request, select: $.variables.criteriaSearch.hotels}
        - {name: hotel, from: response, select: $..hotelCode}
  - {name: booking, upstream: graphql}
