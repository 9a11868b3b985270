//! Who may call the admin API, and with how much.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use cache_core::request::Target;
use cache_core::url;
use http::{HeaderMap, StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use subtle::ConstantTimeEq;

use super::Admin;
use crate::problem::Problem;

/// Lets a call through with its body read whole.
pub(super) async fn guard(
    State((admin, patience)): State<(Arc<Admin>, Duration)>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let (head, body) = request.into_parts();
    if could_come_from_a_page(&admin, &head.headers) {
        let detail = "this request could come from a web page";
        return Err(Problem::new(StatusCode::FORBIDDEN, "cross_origin", detail));
    }
    if !has_token(&admin, &head.headers) {
        let detail = "the admin token is missing or wrong";
        let problem = Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail);
        return Ok(([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response());
    }
    let (_under_way, most) = (admin.traffic.requests.token(), *admin.settings.max_body_size);
    let read = tokio::time::timeout(patience, Limited::new(body, most).collect()).await;
    let body = read.map_err(std::io::Error::from)?.map_err(|error| {
        if !error.is::<LengthLimitError>() {
            return Problem::bad_request("the body was cut short");
        }
        let detail = format!("the body exceeds admin.max_body_size, {most} bytes");
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "bad_body", detail)
    })?;
    Ok(next.run(Request::from_parts(head, Body::from(body.to_bytes()))).await)
}

fn could_come_from_a_page(admin: &Admin, headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let authority = text("host").unwrap_or_default();
    let host = Target { https: false, authority, path: "/", query: None }.host();
    // Without a token, a name could be a hostile page's own, rebound to this address.
    let rebound = admin.settings.token.is_none() && !url::site(host).is_empty();
    let is_own = |origin: &str| origin.split_once("://").is_some_and(|(_, rest)| rest == authority);
    rebound
        || text("origin").is_some_and(|origin| !is_own(origin))
        || text("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"))
}

fn has_token(admin: &Admin, headers: &HeaderMap) -> bool {
    let given = headers.get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
    let given = blake3::hash(given.strip_prefix(b"Bearer ").unwrap_or_default());
    let matches = |token: &str| given.as_bytes().ct_eq(blake3::hash(token.as_bytes()).as_bytes());
    admin.settings.token.as_ref().is_none_or(|token| matches(token.expose()).into())
}
