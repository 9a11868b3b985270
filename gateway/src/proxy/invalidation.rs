//! Invalidating the entries that a successful unsafe request may have changed (RFC 9111 §4.4).

use cache_core::Cache;
use cache_core::request::{Request, RequestRef};
use http::{HeaderMap, Method, StatusCode, header};

use crate::framing::target::escape_query;
use crate::routes::Routes;

pub fn invalidate(
    cache: &Cache,
    routes: &Routes,
    request: RequestRef<'_>,
    status: StatusCode,
    reply: &HeaderMap,
) {
    if request.method.is_safe()
        || request.method == "QUERY"
        || !(status.is_success() || status.is_redirection())
    {
        return;
    }
    let target = request.target;
    let own = format!("{}?{}", target.path, escape_query(target.query.unwrap_or_default()));
    let named = [header::LOCATION, header::CONTENT_LOCATION]
        .map(|name| Some(resolve(reply.get(name)?.to_str().ok()?, target.path)));
    let urls = named.into_iter().flatten().chain([own]).filter_map(|url| {
        let get = Request::new(Method::GET, &url).ok()?;
        let (named, path, query) = (get.as_ref().target, &get.path, get.query.as_deref());
        let same_host =
            named.authority.is_empty() || named.host().eq_ignore_ascii_case(target.host());
        let cached = routes.may_cache_get(path);
        let host = Some(target.host()).filter(|host| !host.is_empty()).unwrap_or("localhost");
        (same_host && cached)
            .then(|| format!("http://{host}{path}?{}", query.unwrap_or_default()))?
            .try_into()
            .ok()
    });
    cache.invalidate(urls.collect());
}

/// Resolves a reference to an absolute URL or path (RFC 3986 §5.2), and leaves its dot segments in.
fn resolve(reference: &str, base: &str) -> String {
    let reference = reference.split('#').next().unwrap_or_default();
    let start = &reference[..reference.find(['/', '?']).unwrap_or(reference.len())];
    let prefix = match reference.as_bytes() {
        [b'/', b'/', ..] => "http:",
        [b'/', ..] => "",
        [] | [b'?', ..] => base,
        _ if start.contains(':') => "",
        _ => &base[..base.rfind('/').map_or(0, |slash| slash + 1)],
    };
    [prefix, reference].concat()
}
