//! Telling a refusal of the gateway's credentials from any other reply, and what stands in for it.

use std::io;

use bytes::Bytes;
use cache_core::document::media_type;
use cache_core::origin::{OWN_FAILURE, OriginResponse};
use cache_core::{compression, offload};
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{AuthError, Scheme, Signed, Signer};
use crate::problem::Problem;
use crate::upstream::connection::Connection;

/// How much of a reply is read before it is passed on, and what that may be decoded to.
const MAX_PREVIEW: usize = 64 << 10;
const MAX_DECODED: usize = 1 << 20;

/// A 403 is a refusal if it has a word of the first list and none of the second. Hotelbeds, for
/// one, answers 403 both to a bad signature and to a spent quota.
const ABOUT_CREDENTIALS: [&str; 6] = [
    "signature",
    "not authorized",
    "disallowed",
    "developer inactive",
    "authenticat",
    "credential",
];
const ABOUT_QUOTA: [&str; 5] = ["quota", "qps", "over rate", "limit", "throttl"];

/// The fault codes of WS-Security 1.1 §12 that concern a token, and the one that Amadeus sends.
const SECURITY_FAULTS: [&str; 8] = [
    "failedauthentication",
    "failedcheck",
    "invalidsecurity",
    "invalidsecuritytoken",
    "messageexpired",
    "securitytokenunavailable",
    "unsupportedsecuritytoken",
    "11|session|",
];

/// The start of a reply's body, which has been read to look into it.
pub(in crate::upstream) struct Preview {
    pub bytes: Bytes,
    pub is_whole: bool,
}

impl Signer {
    /// Reads as much of a reply as it takes to see whether it is a refusal, and whether it repeats
    /// a secret behind a content coding. If it does, that coding is undone, so that the secret can
    /// be blanked. The inner error is a refusal.
    pub async fn examine(
        &self,
        signed: &Signed,
        (status, headers): (StatusCode, &mut HeaderMap),
        connection: &mut Connection,
    ) -> io::Result<Result<Option<Preview>, AuthError>> {
        let is_error = status.as_u16() >= 400;
        let is_coded = headers.contains_key(header::CONTENT_ENCODING);
        let is_endless = media_type(headers).0.eq_ignore_ascii_case("text/event-stream");
        if status == StatusCode::UNAUTHORIZED {
            return Ok(Err(AuthError::Refused(status)));
        } else if status.is_informational() || is_endless || !is_error && !is_coded {
            return Ok(Ok(None));
        }
        let mut preview = Preview::read(connection).await?;
        let plain = match (is_coded, preview.is_whole) {
            (false, _) => Some(preview.bytes.clone()),
            (true, true) => preview.decoded(headers).await,
            (true, false) => None,
        };
        if let Some(plain) = plain {
            let repeats_secret = signed.redactor(status).finds_secret(&plain);
            if is_error && self.is_refusal(status, &plain, repeats_secret) {
                return Ok(Err(AuthError::Refused(status)));
            } else if is_coded && repeats_secret {
                headers.remove(header::CONTENT_ENCODING);
                headers.remove(header::ETAG);
                headers.insert(header::CONTENT_LENGTH, plain.len().into());
                preview.bytes = plain;
            }
        }
        Ok(Ok(Some(preview)))
    }

    fn is_refusal(&self, status: StatusCode, body: &[u8], repeats_secret: bool) -> bool {
        let text = String::from_utf8_lossy(&body[..body.len().min(MAX_PREVIEW)]).to_lowercase();
        let has_any = |words: &[&str]| words.iter().any(|word| text.contains(word));
        match self.scheme {
            Scheme::WsSecurity(_) if text.contains("fault") => {
                let mut values = text.split(['<', '>', ':']).map(str::trim);
                values.any(|value| SECURITY_FAULTS.contains(&value))
            }
            _ if status != StatusCode::FORBIDDEN || has_any(&ABOUT_QUOTA) => false,
            Scheme::Signature(_) => repeats_secret || has_any(&ABOUT_CREDENTIALS),
            _ => repeats_secret,
        }
    }
}

impl Preview {
    pub async fn read(connection: &mut Connection) -> io::Result<Self> {
        let (mut bytes, mut is_whole) = (Vec::new(), false);
        while !is_whole && bytes.len() <= MAX_PREVIEW {
            let (piece, is_last) = connection.read_body().await?;
            bytes.extend_from_slice(&piece.unwrap_or_default());
            is_whole = is_last;
        }
        Ok(Self { bytes: bytes.into(), is_whole })
    }

    pub async fn decoded(&self, headers: &HeaderMap) -> Option<Bytes> {
        /// A guess at how far a compressed body will grow.
        const GROWTH: usize = 16;
        let (headers, coded) = (headers.clone(), self.bytes.clone());
        let work = coded.len() * GROWTH;
        offload::sized(work, move || compression::decode_as_labelled(&headers, &coded, MAX_DECODED))
            .await
    }
}

/// What callers get. Nothing of the supplier's reply is in it, since that may repeat the
/// credentials, and its challenge is not the caller's to answer.
pub(in crate::upstream) fn failure_reply(route: &str, error: &AuthError) -> OriginResponse {
    let problem = match error {
        AuthError::Envelope(cause) => Problem::bad_request(cause),
        _ => Problem::new(StatusCode::BAD_GATEWAY, "upstream_auth", error),
    };
    problem.count(route);
    let (code, (status, mut headers, body)) = (problem.code, problem.into_parts());
    headers.insert(OWN_FAILURE, HeaderValue::from_static(code));
    OriginResponse { status, headers, body: Box::new(body) }
}
