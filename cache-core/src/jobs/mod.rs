//! Work on a route that no client's request starts.

pub(crate) mod learn;
pub(crate) mod list;
pub(crate) mod parts;
pub(crate) mod preload;
pub(crate) mod push;
pub(crate) mod refresh;
mod refresh_parts;
pub(crate) mod verify;
pub(crate) mod warm;
