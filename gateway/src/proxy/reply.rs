//! Writing a reply that the cache or the gateway made.

use cache_core::Reply;
use cache_core::compression::{self, Accepted, Coding, StreamDecoder};
use cache_core::origin::OriginResponse;
use cache_core::outcome::Outcome;
use http::{HeaderMap, Method, StatusCode, Version, header};
use pingora_core::{Error, ErrorType, Result};
use pingora_http::ResponseHeader;
use pingora_proxy::Session;

pub fn label(head: &mut ResponseHeader, outcome: Outcome) -> Result<()> {
    let mut status = Vec::with_capacity(64);
    outcome.write_cache_status(&mut status);
    head.append_header("cache-status", status)?;
    head.append_header(header::VIA, super::VIA).map(drop)
}

fn head(status: StatusCode, headers: &HeaderMap, outcome: Outcome) -> Result<Box<ResponseHeader>> {
    let mut head = ResponseHeader::build_no_case(status, Some(headers.len() + 4))?;
    for (name, value) in headers {
        head.append_header(name, value)?;
    }
    label(&mut head, outcome).map(|()| Box::new(head))
}

pub async fn write(session: &mut Session, outcome: Outcome, reply: Reply) -> Result<()> {
    let bodiless = session.req_header().method == Method::HEAD;
    match reply {
        Reply::Whole(status, headers, body) => {
            let bodiless = bodiless || body.is_empty();
            session.write_response_header(head(status, &headers, outcome)?, bodiless).await?;
            if bodiless { Ok(()) } else { session.write_response_body(Some(body), true).await }
        }
        Reply::Streamed(response) => stream(session, outcome, response, bodiless).await,
    }
}

/// A failure mid-body is an `Err`, which drops the connection, so a cut reply never looks whole.
async fn stream(
    session: &mut Session,
    outcome: Outcome,
    response: OriginResponse,
    bodiless: bool,
) -> Result<()> {
    let OriginResponse { status, mut headers, mut body } = response;
    let accepted = Accepted::of(&session.req_header().headers);
    let mut decoder = StreamDecoder::new(Coding::Identity);
    if let Some(origin) = Coding::of(&headers).filter(|coding| *coding != Coding::Identity) {
        let served = if accepted.contains(origin) { origin } else { Coding::Identity };
        compression::relabel(&mut headers, origin, served, true);
        if served != origin {
            decoder = StreamDecoder::new(origin);
        }
    }
    let bodiless = bodiless || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    if !bodiless && !headers.contains_key(header::CONTENT_LENGTH) {
        if session.req_header().version == Version::HTTP_11 {
            headers.insert(header::TRANSFER_ENCODING, http::HeaderValue::from_static("chunked"));
        } else {
            session.set_keepalive(None);
        }
    }
    session.write_response_header(head(status, &headers, outcome)?, bodiless).await?;
    if bodiless {
        return Ok(());
    }
    let cut = || Error::new_up(ErrorType::ReadError);
    while let Some(chunk) = body.chunk().await.map_err(|_| cut())? {
        decoder.feed(chunk);
        while let Some(piece) = decoder.step().map_err(|_| cut())? {
            session.write_response_body(Some(piece), false).await?;
        }
    }
    decoder.finish().map_err(|_| cut())?;
    session.write_response_body(None, true).await
}
