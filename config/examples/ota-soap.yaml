# One URL searches and books. Credentials are in the body, and so in the key. Errors come with status 200.
upstreams:
  ota: {url: "https://ota.supplier.example"}
routes:
  - name: availability
    match: {body: //Body/OTA_HotelAvailRQ}
    upstream: ota
    cache:
      methods: [POST]
      ttl: 60s
      origin_headers: ignore
      key: {ignore_body: [//@TimeStamp]}
      echo: [{request: //@EchoToken, response: //@EchoToken}]
      rules: [{when: {present: //Errors}, ttl: 0s, failure: true}]
      tags: [{name: hotel, from: request, select: //HotelRef/@HotelCode}]
  - {name: booking, upstream: ota}
