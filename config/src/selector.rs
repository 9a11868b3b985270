//! Selectors into bodies: JSONPath (RFC 9535) for JSON, and a small subset of XPath for XML.

use std::fmt;
use std::str::FromStr;

use serde_json_path::JsonPath;

#[derive(Clone, Debug, PartialEq)]
pub enum Selector {
    Json(JsonSelector),
    Xml(XmlPath),
}

#[derive(Clone, Debug, PartialEq)]
pub struct JsonSelector {
    source: String,
    pub path: JsonPath,
    /// The same path as plain steps, if it holds only names, `*` and `..`.
    pub steps: Option<Vec<Step>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct XmlPath {
    source: String,
    pub steps: Vec<Step>,
    pub attribute: Option<Step>,
}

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

    pub fn admits(&self, name: &str) -> bool {
        self.name.as_deref().is_none_or(|wanted| wanted == name)
    }
}

/// Splits `a/b//c` into its names, each with whether a doubled separator came before it.
fn names(path: &str, separator: char) -> impl Iterator<Item = (bool, &str)> {
    let mut pieces = path.split(separator).skip(1);
    std::iter::from_fn(move || match pieces.next()? {
        "" => Some((true, pieces.next().unwrap_or_default())),
        name => Some((false, name)),
    })
}

fn json(source: &str) -> Result<JsonSelector, String> {
    let path = JsonPath::parse(source).map_err(|error| format!("not valid JSONPath: {error}"))?;
    let dotted = source.replace("[*]", ".*");
    let steps = (dotted == "$" || dotted.starts_with("$.")).then(|| {
        names(&dotted, '.').map(|(descendant, name)| Step::parse(descendant, name, "_")).collect()
    });
    Ok(JsonSelector { source: source.to_owned(), path, steps: steps.flatten() })
}

fn xml(source: &str) -> Option<XmlPath> {
    let mut path = XmlPath { source: source.to_owned(), steps: Vec::new(), attribute: None };
    for (descendant, name) in names(source, '/') {
        let qualified = name.strip_prefix('@').unwrap_or(name);
        let local = qualified.split_once(':').map_or(qualified, |(_, local)| local);
        let step = Step::parse(descendant, local, "_-.").filter(|_| !local.starts_with('.'))?;
        match path.attribute {
            Some(_) => return None,
            None if name.starts_with('@') => path.attribute = Some(step),
            None => path.steps.push(step),
        }
    }
    Some(path)
}

impl FromStr for Selector {
    type Err = String;

    fn from_str(source: &str) -> Result<Self, String> {
        match source.as_bytes().first() {
            Some(b'$') => json(source).map(Self::Json),
            Some(b'/') => xml(source).map(Self::Xml).ok_or_else(|| {
                "an XML path holds only names, `/`, `//`, `*` and a final `@attribute`".to_owned()
            }),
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
        for good in ["//@EchoToken", "/soap:Envelope/*//Hotel-Ref/@Code"] {
            assert!(good.parse::<Selector>().is_ok(), "{good}");
        }
        for bad in ["/", "//", "/a/", "/a[1]", "/@a/b", "/a/text()", "/a/..", "///a", "a"] {
            assert!(bad.parse::<Selector>().is_err(), "{bad}");
        }
    }

    #[test]
    fn only_plain_json_paths_have_steps() {
        let steps = |source| json(source).unwrap().steps.map(|steps| steps.len());
        assert_eq!(steps("$.hotels[*]..code"), Some(3));
        assert_eq!(steps("$.hotels[0]"), None);
        assert_eq!(steps("$['a.b']"), None);
    }
}
