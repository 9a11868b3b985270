//! Requests and replies: their URLs, headers, codings and bodies. Nothing here knows of a cache.

pub(crate) mod body;
pub mod compression;
pub(crate) mod document;
pub(crate) mod header_names;
pub(crate) mod headers;
pub mod origin;
pub mod outcome;
pub mod request;
pub(crate) mod tenant;
pub mod url;
