//! The canonicalisers, tags and echo, on any bytes as query, request and reply.
#![no_main]

use std::sync::LazyLock;

use cache_core::inspect::Inspector;
use cache_core::key::KeyRules;
use cache_core::request::Request;
use minibar_config::Config;

const CONFIG: &str = "
upstreams: {a: {url: 'http://a.example'}}
routes:
  upstream: a
  cache:
    ttl: 1s
    key: {ignore_body: [$..c, //c], unordered: [$.b, //b, b]}
    tags: [{name: t, from: response, select: $..b}, {name: t, from: request, select: //@b}]
    echo:
      - {request: $.a, response: $..a}
      - {request: //@a, response: //a}
      - {request: //a, response: //@a}
";

static RULES: LazyLock<(KeyRules, Inspector)> = LazyLock::new(|| {
    let Config { routes, upstreams, .. } = Config::parse(CONFIG).unwrap().config;
    let cache = routes[0].cache.as_ref().unwrap();
    (KeyRules::new(&routes[0], cache, &upstreams["a"]), Inspector::new(cache))
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (keys, inspector) = &*RULES;
    let mut request = Request::new(http::Method::POST, "/").unwrap();
    request.query = String::from_utf8(data.to_vec()).ok();
    request.body = data.to_vec().into();
    _ = keys.identify(request.as_ref());
    _ = inspector.request_tags(request.as_ref());
    keys.locate(request.as_ref().target).spellings();
    if let Ok(found) = inspector.inspect(http::StatusCode::OK, &request.headers, data) {
        let echoed = found.echo.apply(data, &inspector.echo_values(request.as_ref()));
        let still_parses = inspector.inspect(http::StatusCode::OK, &request.headers, &echoed);
        assert!(still_parses.is_ok());
    }
});
