//! The gateway's own errors, as `application/problem+json` (RFC 9457).

use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use cache_core::origin::OriginError;
use http::{HeaderMap, HeaderValue, StatusCode, header};

pub struct Problem {
    pub status: StatusCode,
    pub code: &'static str,
    detail: String,
    retry_after: Option<u64>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Display) -> Self {
        Self { status, code, detail: detail.to_string(), retry_after: None }
    }

    pub fn bad_request(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", detail)
    }

    pub fn unavailable(code: &'static str, detail: impl Display, retry_after: u64) -> Self {
        Self {
            retry_after: Some(retry_after),
            ..Self::new(StatusCode::SERVICE_UNAVAILABLE, code, detail)
        }
    }

    pub fn into_parts(self) -> (StatusCode, HeaderMap, Bytes) {
        let Self { status, code, detail, retry_after } = self;
        let body = serde_json::json!({"title": status.canonical_reason(), "status": status.as_u16(), "code": code, "detail": detail});
        let (body, mut headers) = (Bytes::from(body.to_string()), HeaderMap::new());
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        headers.insert(header::CONTENT_LENGTH, body.len().into());
        headers.extend(retry_after.map(|seconds| (header::RETRY_AFTER, seconds.into())));
        (status, headers, body)
    }
}

impl From<OriginError> for Problem {
    fn from(error: OriginError) -> Self {
        match error {
            OriginError::Unreachable => {
                Self::new(StatusCode::BAD_GATEWAY, "upstream_unreachable", error)
            }
            OriginError::Timeout => {
                Self::new(StatusCode::GATEWAY_TIMEOUT, "upstream_timeout", error)
            }
            OriginError::BadReply => {
                Self::new(StatusCode::BAD_GATEWAY, "upstream_bad_reply", error)
            }
            OriginError::NotCached => Self::new(StatusCode::GATEWAY_TIMEOUT, "not_cached", error),
            OriginError::Internal => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error)
            }
            OriginError::QuotaExceeded { retry_after } => Self {
                retry_after: Some(retry_after.as_secs() + 1),
                ..Self::new(StatusCode::TOO_MANY_REQUESTS, "quota_exceeded", error)
            },
            OriginError::CascadingFailure { retry_after } => {
                Self::unavailable("cascading_failure", error, retry_after.as_secs() + 1)
            }
            OriginError::CircuitOpen { retry_after } => {
                Self::unavailable("circuit_open", error, retry_after.as_secs() + 1)
            }
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        self.into_parts().into_response()
    }
}
