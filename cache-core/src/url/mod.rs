//! URLs: one spelling for each path, and URLs as purges see them.

mod path;

pub use path::normalize_path;
