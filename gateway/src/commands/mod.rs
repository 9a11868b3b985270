//! The commands that call a node's admin API.

mod client;
mod explain;
mod key;
mod purge;
mod report;
mod status;
mod warm;

use std::fmt::Display;
use std::io::Write;

pub use self::client::AdminClient;
pub use self::explain::ExplainArgs;
pub use self::key::KeyArgs;
pub use self::purge::PurgeArgs;
pub use self::report::report;
pub use self::status::{hot, ready, stats};
pub use self::warm::WarmArgs;

/// Prints to standard output. A closed pipe is an error here, where `println!` would panic.
pub fn print_line(line: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

/// Prints to standard error. A failure is ignored, since there is nowhere left to report it.
pub fn eprint_line(line: impl Display) {
    _ = writeln!(std::io::stderr(), "{line}");
}

/// Replaces control characters, so that text from a reply cannot send commands to the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}
