//! Every content coding that the gateway can undo, also several in a row.
//!
//! It writes only gzip and zstd, and asks origins for gzip. Some answer in deflate or br regardless.

use bytes::Bytes;
use http::{HeaderMap, header};

use super::stream::{Decoded, StreamDecoder};
use super::{Coding, negotiate};
use crate::message::headers::list;
use crate::message::origin::OriginResponse;
use crate::runtime::offload;
use crate::runtime::scratch::Scratch;

const MAX_CODINGS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Codec {
    Native(Coding),
    Deflate,
    Brotli,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Undecodable {
    UnknownCoding,
    Corrupt,
    TooLarge,
    NoMemory,
}

/// A message's codings, in the order in which they are undone. `None` if one is unknown.
fn codecs(headers: &HeaderMap) -> Option<Vec<Codec>> {
    let codec = |name: &str| match &*name.to_ascii_lowercase() {
        "deflate" => Some(Codec::Deflate),
        "br" => Some(Codec::Brotli),
        other => Coding::named(other).map(Codec::Native),
    };
    let mut codecs: Vec<_> =
        list(headers, header::CONTENT_ENCODING).map(codec).collect::<Option<_>>()?;
    codecs.reverse();
    (codecs.len() <= MAX_CODINGS).then_some(codecs)
}

impl StreamDecoder {
    /// `None` unless the headers name exactly one coding, and that one is known.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        if let [only] = codecs(headers)?[..] { Some(Self::new(only)) } else { None }
    }
}

/// A body without the codings that its headers name, counted in `scratch` as it grows.
pub(crate) fn decode_message(
    headers: &HeaderMap,
    body: &Bytes,
    limit: usize,
    scratch: &Scratch,
) -> Result<Bytes, Undecodable> {
    if body.is_empty() || !headers.contains_key(header::CONTENT_ENCODING) {
        return Ok(body.clone());
    }
    let mut codecs = codecs(headers).ok_or(Undecodable::UnknownCoding)?.into_iter();
    codecs.try_fold(body.clone(), |body, codec| decode(codec, body, limit, scratch))
}

/// The same for a body that is known to be in `coding`.
pub(crate) fn decode_counted(
    coding: Coding,
    body: &Bytes,
    limit: usize,
    scratch: &Scratch,
) -> Result<Bytes, Undecodable> {
    decode(Codec::Native(coding), body.clone(), limit, scratch)
}

/// The size of a decoded body, found without holding it.
pub(crate) fn decoded_len(
    coding: Coding,
    body: &Bytes,
    limit: usize,
) -> Result<usize, Undecodable> {
    for_each_piece(Codec::Native(coding), body.clone(), limit, |_| Ok(()))
}

fn for_each_piece(
    codec: Codec,
    body: Bytes,
    limit: usize,
    mut each: impl FnMut(&[u8]) -> Result<(), Undecodable>,
) -> Result<usize, Undecodable> {
    let (mut decoder, mut length) = (StreamDecoder::new(codec), 0);
    decoder.feed(body);
    while let Some(piece) = decoder.step().or(Err(Undecodable::Corrupt))? {
        length += piece.len();
        if length > limit {
            return Err(Undecodable::TooLarge);
        }
        each(&piece)?;
        offload::give_way();
    }
    decoder.finish().map(|()| length).or(Err(Undecodable::Corrupt))
}

fn decode(
    codec: Codec,
    body: Bytes,
    limit: usize,
    scratch: &Scratch,
) -> Result<Bytes, Undecodable> {
    if codec == Codec::Native(Coding::Identity) || body.is_empty() {
        return Ok(body);
    }
    let mut plain = Vec::new();
    for_each_piece(codec, body, limit, |piece| {
        scratch.extend(&mut plain, piece).or(Err(Undecodable::NoMemory))
    })?;
    scratch.free(plain.capacity() - plain.len());
    Ok(plain.into_boxed_slice().into())
}

/// Whether a reply is in deflate or br, or in several codings, and the client did not accept them.
pub(crate) fn must_undo(reply: &HeaderMap, request: &HeaderMap) -> bool {
    Coding::of(reply).is_none()
        && codecs(reply).is_some()
        && !list(reply, header::CONTENT_ENCODING).all(|name| negotiate::accepts(request, name))
}

/// Decodes such a reply as it is read, and passes any other on as it is.
pub(crate) fn undo_unaccepted(mut reply: OriginResponse, request: &HeaderMap) -> OriginResponse {
    if must_undo(&reply.headers, request) {
        for codec in codecs(&reply.headers).unwrap_or_default() {
            reply.body = Box::new(Decoded::with_codec(reply.body, codec));
        }
        label_as_decoded(&mut reply.headers);
    }
    reply
}

/// Makes the headers of a coded reply fit its decoded body.
pub fn label_as_decoded(headers: &mut HeaderMap) {
    // Any coding but the one that is served will do, to say that the bytes have changed.
    negotiate::relabel(headers, Coding::Gzip, Coding::Identity, true);
}
