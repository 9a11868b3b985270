//! The settings, under the names that they have in YAML.

/// Declares a block of settings, each with its default beside it.
macro_rules! settings {
    ($(
        $(#[$meta:meta])*
        $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty $(= $default:expr)?,)+ }
    )+) => {$(
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize)]
        #[derive(schemars::JsonSchema)]
        $(#[$meta])*
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)+
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: settings!(@default $($default)?),)+ }
            }
        }
    )+};
    (@default) => { Default::default() };
    (@default $default:expr) => { $default };
}

/// Declares a block in which whatever is not an `Option` must be written.
macro_rules! required {
    ($(
        $(#[$meta:meta])*
        $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty,)+ }
    )+) => {$(
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize)]
        #[derive(schemars::JsonSchema)]
        $(#[$meta])*
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)+
        }
    )+};
}

/// Declares a choice between lower-case words.
macro_rules! choice {
    ($($(#[$meta:meta])* $name:ident { $($(#[$about:meta])* $variant:ident),+ $(,)? })+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
        #[derive(schemars::JsonSchema)]
        $(#[$meta])*
        #[serde(rename_all = "lowercase")]
        pub enum $name { $($(#[$about])* $variant),+ }
    )+};
}

mod accuracy;
mod auth;
mod cache;
mod node;
mod reading;
mod route;
mod split;
mod store;
mod upstream;

use std::time::Duration;

pub use self::accuracy::*;
pub use self::auth::*;
pub use self::cache::*;
pub use self::node::*;
pub use self::reading::*;
pub use self::route::*;
pub use self::split::*;
pub use self::store::*;
pub use self::upstream::*;
use crate::Size;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

const fn mebibytes(count: usize) -> Size {
    Size(count << 20)
}
