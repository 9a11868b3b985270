//! Work on a route that no client's request starts.

pub(crate) mod preload;
pub(crate) mod push;
pub(crate) mod refresh;
pub(crate) mod warm;
