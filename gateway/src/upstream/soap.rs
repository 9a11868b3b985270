//! Telling a SOAP fault of the caller's from a failure, where no fetch reads the reply.
//!
//! SOAP 1.1 sends every fault as a 500, also one that only says that the request was wrong.

use cache_core::document::media_type;
use cache_core::{inspect, offload};
use http::{HeaderMap, StatusCode, header};

/// A longer reply counts as a failure.
const MAX_FAULT: usize = 64 << 10;

/// A copy of a reply that may be a fault, made while the reply passes.
pub(super) struct PossibleFault {
    status: StatusCode,
    headers: HeaderMap,
    body: Vec<u8>,
}

impl PossibleFault {
    pub fn of(status: StatusCode, headers: &HeaderMap) -> Option<Box<Self>> {
        let may_hold_xml = || {
            let kind = media_type(headers).0.to_ascii_lowercase();
            kind.ends_with("xml") || kind == "multipart/related"
        };
        (status == StatusCode::INTERNAL_SERVER_ERROR && may_hold_xml())
            .then(|| Box::new(Self { status, headers: headers.clone(), body: Vec::new() }))
    }

    /// Adds a piece of the body, and says whether there was room for it.
    pub fn push(&mut self, piece: &[u8]) -> bool {
        let fits = self.body.len() + piece.len() <= MAX_FAULT;
        if fits {
            self.body.extend_from_slice(piece);
        }
        fits
    }

    /// Call when the body has ended.
    pub async fn blames_caller(self) -> bool {
        let Self { status, headers, body } = self;
        let is_compressed = headers.contains_key(header::CONTENT_ENCODING);
        let work = if is_compressed { usize::MAX } else { body.len() };
        offload::sized(work, move || inspect::is_callers_fault(status, &headers, &body)).await
    }
}
