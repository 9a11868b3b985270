//! Selectors into bodies: JSONPath (RFC 9535) for JSON, and a small subset of XPath for XML.

#[doc(hidden)]
pub mod jsonpath;
mod xpath;

use std::fmt;
use std::str::FromStr;

use serde_json_path::JsonPath;

pub use self::xpath::{Predicate, XmlPath};

/// Finds nodes in a JSON or XML body.
#[derive(Clone, Debug, PartialEq)]
pub enum Selector {
    /// Starts with `$`.
    Json(JsonSelector),
    /// Starts with `/`.
    Xml(XmlPath),
}

/// A JSONPath query.
#[derive(Clone, Debug, PartialEq)]
pub struct JsonSelector {
    source: String,
    query: jsonpath::Query,
    /// The query in a form that runs on a `serde_json::Value`.
    pub path: JsonPath,
    /// The same path as plain steps, if it holds only names, `*` and `..`.
    pub steps: Option<Vec<Step>>,
}

/// One step of a path, from a node to its children or descendants.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    /// At any depth (`//`, `..`), rather than one level down.
    pub descendant: bool,
    /// `None` for `*`.
    pub name: Option<String>,
}

impl Step {
    fn parse(descendant: bool, name: &str, punctuation: &str) -> Option<Self> {
        let plain = |c: char| c.is_alphanumeric() || punctuation.contains(c);
        match name {
            "*" => Some(Self { descendant, name: None }),
            _ if name.is_empty() || !name.chars().all(plain) => None,
            _ => Some(Self { descendant, name: Some(name.to_owned()) }),
        }
    }

    /// Whether a node of this name passes the step.
    pub fn admits(&self, name: &str) -> bool {
        self.name.as_deref().is_none_or(|wanted| wanted == name)
    }
}

impl JsonSelector {
    fn parse(source: &str) -> Result<Self, String> {
        // Ours goes first because it bounds the nesting. The library's is the judge of validity.
        let query = jsonpath::parse(source);
        if query == Err(jsonpath::Invalid::TooDeep) {
            return Err(format!("not valid JSONPath: {}", jsonpath::Invalid::TooDeep));
        }
        let invalid = |cause: &dyn fmt::Display| format!("not valid JSONPath: {cause}");
        // The library panics if the text ends within a `\u` escape.
        if let (Err(error), true) = (&query, source.contains("\\u")) {
            return Err(invalid(error));
        }
        let path = JsonPath::parse(source).map_err(|error| invalid(&error))?;
        let query = query.map_err(|error| invalid(&error))?;
        Ok(Self { source: source.to_owned(), steps: query.plain_steps(source), query, path })
    }

    /// The query's syntax tree, which cache-core runs on its own document tree.
    #[doc(hidden)]
    pub fn query(&self) -> &jsonpath::Query {
        &self.query
    }
}

impl FromStr for Selector {
    type Err = String;

    fn from_str(source: &str) -> Result<Self, String> {
        const SUBSET: &str = "an XML path holds only names, `/`, `//`, `*`, \
            `[@name='value']`, `[child='value']` and a final `@attribute`";
        match source.as_bytes().first() {
            Some(b'$') => JsonSelector::parse(source).map(Self::Json),
            Some(b'/') => XmlPath::parse(source).map(Self::Xml).ok_or_else(|| SUBSET.to_owned()),
            _ => Err("a selector starts with `$` for JSON or `/` for XML".to_owned()),
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Json(JsonSelector { source, .. }) | Self::Xml(XmlPath { source, .. })) = self;
        f.write_str(source)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn xml_paths_outside_the_subset_are_refused() {
        for good in [
            "//@EchoToken",
            "/soap:Envelope/*//Hotel-Ref/@Code",
            "//Fault[faultcode='Server.Business']",
            "//a[@href = \"http://b/]\"][c]/@d",
        ] {
            assert!(good.parse::<Selector>().is_ok(), "{good}");
        }
        for bad in ["/", "//", "/a/", "/a[1]", "/@a/b", "/a/text()", "/a/..", "///a", "a"] {
            assert!(bad.parse::<Selector>().is_err(), "{bad}");
        }
        for bad in ["/a[]", "/a[b=c]", "/a[b='c", "/a[b!='c']", "/a/@b[c]", "/a[b]c"] {
            assert!(bad.parse::<Selector>().is_err(), "{bad}");
        }
    }

    #[test]
    fn only_plain_json_paths_have_steps() {
        let steps = |source| JsonSelector::parse(source).unwrap().steps.map(|steps| steps.len());
        assert_eq!(steps("$.hotels[*]..code"), Some(3));
        assert_eq!(steps("$.hotels[0]"), None);
        assert_eq!(steps("$['a.b']"), None);
    }

    #[test]
    fn a_filter_that_nests_without_end_is_refused() {
        let source = format!("$[?{}@.a{}]", "(".repeat(50_000), ")".repeat(50_000));
        assert!(source.parse::<Selector>().unwrap_err().contains("nested too deeply"));
    }
}
