//! Minibar's configuration: the YAML model, how it is read, and what makes it valid.

mod diagnostic;
mod glob;
mod model;
mod read;
mod schema;
mod selector;
mod template;
mod text;
mod url;
mod validate;
mod value;

use std::path::Path;

pub use diagnostic::{Diagnostic, Diagnostics};
pub use glob::Glob;
pub use model::*;
pub use schema::json_schema;
#[doc(hidden)]
pub use selector::jsonpath;
pub use selector::{JsonSelector, Predicate, Selector, Step, XmlPath};
#[doc(hidden)]
pub use template::Placeholder;
pub use template::Template;
pub use text::decode_text;
pub use url::{ProxyUrl, TokenUrl};
pub use value::*;

/// A valid config, and what looks unintended in it.
#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    pub warnings: Diagnostics,
}

impl Config {
    /// Reads a file. Paths in it are relative to its folder.
    pub fn load(file: &Path) -> Result<Loaded, Diagnostics> {
        let folder = file.parent().unwrap_or(file);
        let text = std::fs::read(file).map_err(|error| format!("cannot be read: {error}"));
        let text = text.and_then(|bytes| decode_text(&bytes)).map_err(Diagnostics::whole_file);
        match text.and_then(|text| read::read(&text, folder, &variable)) {
            Ok(loaded) => Ok(Loaded { warnings: loaded.warnings.in_file(file), ..loaded }),
            Err(mistakes) => Err(mistakes.in_file(file)),
        }
    }

    pub fn parse(yaml: &str) -> Result<Loaded, Diagnostics> {
        read::read(yaml, Path::new(""), &variable)
    }

    /// The settings that differ in `new` and that only a restart applies.
    pub fn restart_needed(&self, new: &Self) -> Vec<&'static str> {
        macro_rules! changed {
            ($($field:ident),+) => { [$((self.$field != new.$field).then_some(stringify!($field))),+] };
        }
        let changed = changed!(
            listen,
            threads,
            node,
            state_dir,
            admin,
            limits,
            log,
            traces,
            l1,
            redis,
            purge,
            compression,
            hot_keys
        );
        changed.into_iter().flatten().collect()
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok()
}
