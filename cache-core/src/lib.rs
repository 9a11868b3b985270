//! Minibar's cache as a library.

pub mod breaker;
pub mod budget;
pub mod clock;
pub mod compression;
pub mod document;
pub mod inspect;
pub mod key;
pub mod metrics;
pub mod origin;
pub mod outcome;
pub mod request;
pub mod rfc;
pub mod url;

pub use minibar_config as config;
