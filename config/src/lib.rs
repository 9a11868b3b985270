//! The YAML model of Minibar.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Breaker {
    pub failures: u32,
    pub open_for: Duration,
}
