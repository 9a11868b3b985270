//! The status page and the API's description. They hold no data, so they need no token.

use axum::Router;
use axum::routing::get;
use bytes::Bytes;
use http::header;
use serde_json::Value;

/// The page may load nothing from another origin, run no inline script, and appear in no frame.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/draw.js", "text/javascript; charset=utf-8", include_str!("draw.js")),
    ("/history.js", "text/javascript; charset=utf-8", include_str!("history.js")),
    ("/report.js", "text/javascript; charset=utf-8", include_str!("report.js")),
    ("/status.css", "text/css", include_str!("status.css")),
    ("/status.js", "text/javascript; charset=utf-8", include_str!("status.js")),
];

pub(super) fn router<S: Clone + Send + Sync + 'static>(openapi: &Value) -> Router<S> {
    let files = FILES.map(|(path, kind, content)| (path, kind, Bytes::from(content)));
    let openapi = ("/openapi.json", "application/json", format!("{openapi:#}\n").into());
    files.into_iter().chain([openapi]).fold(Router::new(), |router, (path, kind, content)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(async move || (headers, content)))
    })
}
