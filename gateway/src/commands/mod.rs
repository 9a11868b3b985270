//! The commands that call a node's admin API.

mod client;
mod explain;
mod purge;
mod status;
mod warm;

use std::fmt::Display;
use std::io::Write;

pub use self::client::AdminClient;
pub use self::explain::ExplainArgs;
pub use self::purge::PurgeArgs;
pub use self::status::{hot, ready, stats};
pub use self::warm::WarmArgs;

/// Unlike `println!`, does not panic on a closed pipe.
pub fn say(line: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

/// The same for standard error, where nobody is left to tell of a failure.
pub fn remark(line: impl Display) {
    _ = writeln!(std::io::stderr(), "{line}");
}

/// Replaces control characters, so that text from a reply cannot send commands to the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}
