//! Keys, rules, tags and echo, on any bytes as query, request and reply. The first byte chooses the
//! content type and the route.
#![no_main]

use std::sync::LazyLock;

use cache_core::document::Reader;
use cache_core::inspect::{Inspector, is_callers_fault};
use cache_core::key::KeyRules;
use cache_core::request::Request;
use http::{HeaderValue, StatusCode, header};
use minibar_config::{BodyMatch, Config};

const CONFIG: &str = r#"
upstreams: {a: {url: 'http://a.example'}}
routes:
  - match: {path: /plain, body: {select: "//a[@b='1'][c]", equals: '1'}}
    upstream: a
    cache: &cache
      ttl: 1s
      key:
        ignore_body: [$..c, //c]
        unordered:
          - $.b
          - //b
          - b
          - {select: $.d, separator: ','}
          - {select: //@d, separator: '|'}
          - {select: d, separator: ','}
      rules:
        - {when: {present: "//b[@a='1'][c='2']", absent: $.b}, ttl: 0s}
        - {when: {present: "$..[?@.b > 1 || @.b == $.c || search(@.b, $.d)]"}, ttl: 0s}
        - {when: {matches: {select: //b, pattern: '^1'}, empty: '$[-1::-2]'}, ttl: 0s}
        - {when: {matches: {pattern: é}}, ttl: 0s}
      tags: [{name: t, from: response, select: $..b}, {name: t, from: request, select: //@b}]
      echo:
        - {request: $.a, response: $..a}
        - {request: //@a, response: //a}
        - {request: //a, response: //@a}
  - match: {path: /embedding, body: $..a}
    embedded: [e, //e, //@e, $..e, $.query]
    upstream: a
    cache: *cache
"#;

/// A body can also name its charset itself, with a byte-order mark or an XML declaration.
const CONTENT_TYPES: [&str; 8] = [
    "application/json",
    "text/xml; charset=iso-8859-1",
    "text/xml; charset=shift_jis",
    "text/xml; charset=utf-16",
    "application/graphql",
    "application/x-www-form-urlencoded",
    "multipart/form-data; boundary=b",
    "multipart/related; boundary=b; start=s",
];

struct Route {
    wanted: BodyMatch,
    reader: Reader,
    keys: KeyRules,
    inspector: Inspector,
}

static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let Config { routes, upstreams, .. } = Config::parse(CONFIG).unwrap().config;
    let route = |route: &minibar_config::Route| {
        let cache = route.cache.as_ref().unwrap();
        Route {
            wanted: route.matches.body.clone().unwrap(),
            reader: Reader::new(&route.embedded, None),
            keys: KeyRules::new(route, cache, &upstreams["a"]),
            inspector: Inspector::new(cache),
        }
    };
    routes.iter().map(route).collect()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, data)) = input.split_first() else { return };
    let Route { wanted, reader, keys, inspector } = &ROUTES[usize::from(choice) % ROUTES.len()];
    let content_type = CONTENT_TYPES[usize::from(choice) / ROUTES.len() % CONTENT_TYPES.len()];
    let mut request = Request::new(http::Method::POST, "/").unwrap();
    request.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    request.query = String::from_utf8(data.to_vec()).ok();
    request.body = data.to_vec().into();

    let key = || keys.identify(request.as_ref()).map(|identity| identity.key);
    assert_eq!(key(), key());
    keys.locate(request.as_ref().target).spellings();
    _ = reader.matches(wanted, request.as_ref());
    _ = inspector.request_tags(request.as_ref());
    is_callers_fault(StatusCode::INTERNAL_SERVER_ERROR, &request.headers, data);
    if let Ok(found) = inspector.inspect(StatusCode::OK, &request.headers, data) {
        let echoed = found.echo.apply(data, &inspector.echo_values(request.as_ref()));
        let still_parses = inspector.inspect(StatusCode::OK, &request.headers, &echoed);
        assert!(still_parses.is_ok());
    }
});
