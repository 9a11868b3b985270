//! What SOAP and GraphQL say about errors in a reply's body.

use std::sync::LazyLock;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use minibar_config::Selector;

use crate::message::compression;
use crate::message::document::{Format, Kind, NodeId, Reader, Tree};
use crate::runtime::scratch::Scratch;

/// The most of a fault that is decoded on a route that does not cache.
const MAX_FAULT: usize = 64 << 10;

/// SOAP 1.1 sends every fault with this status, whoever is at fault.
pub(super) const SOAP_FAULT: StatusCode = StatusCode::INTERNAL_SERVER_ERROR;

/// Whether a reply is a SOAP fault that blames the request, and so no failure of the supplier.
/// `body` is whole, and still in its content coding.
#[doc(hidden)]
pub fn is_callers_fault(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> bool {
    let plain = || {
        let coded = Bytes::copy_from_slice(body);
        compression::decode_message(headers, &coded, MAX_FAULT, &Scratch::default()).ok()
    };
    let blames = |plain: Bytes| {
        Reader::default().reply(headers, &plain).is_ok_and(|tree| blames_caller(&tree))
    };
    status == SOAP_FAULT && plain().is_some_and(blames)
}

/// `Client` in SOAP 1.1, with any subcodes after a dot, and `Sender` in SOAP 1.2.
pub(super) fn blames_caller(tree: &Tree<'_>) -> bool {
    static CODES: LazyLock<[Selector; 2]> = LazyLock::new(|| {
        ["/Envelope/Body/Fault/faultcode", "/Envelope/Body/Fault/Code/Value"]
            .map(|path| path.parse().expect("a valid constant"))
    });
    CODES.iter().flat_map(|selector| tree.texts(selector).unwrap_or_default()).any(|code| {
        let local = code.rsplit(':').next().unwrap_or_default();
        matches!(local.split('.').next(), Some("Client" | "Sender"))
    })
}

/// The `errors` of a GraphQL reply, or of each reply in a batch, that are neither null nor empty.
pub(super) fn graphql_errors(tree: &Tree<'_>) -> impl Iterator<Item = NodeId> {
    let batch = move |root| tree.children(root).filter(move |_| tree.kind(root) == Kind::Array);
    let replies = tree.roots(Format::Json).flat_map(move |root| batch(root).chain([root]));
    replies.filter_map(|reply| tree.member(reply, "errors")).filter(|id| !tree.is_empty(*id))
}
