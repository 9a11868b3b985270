//! Putting each caller's own token into a shared reply. The places are found once, when it is stored.

use std::ops::Range;

use minibar_config::Echo;
use serde::{Deserialize, Serialize};

use crate::document::{Document, Kind};
use crate::request::RequestRef;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EchoSites(Vec<Site>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Site {
    span: Range<usize>,
    rule: usize,
    place: Place,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Place {
    JsonString,
    JsonLiteral,
    Xml,
    /// `<a/>`, which has to be opened up.
    EmptyElement,
}

/// One caller's value for each rule.
pub struct EchoValues(Vec<String>);

impl EchoValues {
    pub(super) fn of(rules: &[Echo], request: RequestRef<'_>) -> Self {
        let values = request.with_document(|document| {
            let first = |rule: &Echo| document.texts(&rule.request).ok()?.into_iter().next();
            rules.iter().map(|rule| first(rule).unwrap_or_default()).collect()
        });
        Self(values.ok().flatten().unwrap_or_default())
    }
}

impl EchoSites {
    /// `text` starts at `offset` in the body. `None` if a rule finds something that is no plain value.
    pub(super) fn find(
        rules: &[Echo],
        reply: &Document<'_>,
        text: &str,
        offset: usize,
    ) -> Option<Self> {
        let mut sites = Vec::new();
        for (rule, echo) in rules.iter().enumerate() {
            for index in reply.select(&echo.response) {
                let node = reply.node(index);
                let place = match node.kind {
                    Kind::String | Kind::Null => Place::JsonString,
                    Kind::Literal => Place::JsonLiteral,
                    Kind::Attribute => Place::Xml,
                    Kind::Element if reply.values(index) == [None] => return None,
                    Kind::Element
                        if node.text.is_empty() && text[node.span.clone()].ends_with("/>") =>
                    {
                        Place::EmptyElement
                    }
                    Kind::Element => Place::Xml,
                    _ => return None,
                };
                sites.push(Site {
                    span: node.span.start + offset..node.span.end + offset,
                    rule,
                    place,
                });
            }
        }
        sites.sort_by_key(|site| site.span.start);
        Some(Self(sites))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn weight(&self) -> usize {
        size_of_val(&self.0[..])
    }

    pub fn apply(&self, body: &[u8], values: &EchoValues) -> Vec<u8> {
        let (mut out, mut copied) = (Vec::with_capacity(body.len() + 64), 0);
        for Site { span, rule, place } in &self.0 {
            let Some((before, old)) = body.get(copied..span.start).zip(body.get(span.clone()))
            else {
                continue;
            };
            let value = values.0.get(*rule).map_or("", String::as_str);
            let is_literal =
                || matches!(value, "true" | "false") || value.parse::<serde_json::Number>().is_ok();
            let new = match place {
                Place::JsonLiteral if is_literal() => value.to_owned(),
                Place::JsonString | Place::JsonLiteral => {
                    serde_json::Value::from(value).to_string()
                }
                Place::Xml => escape_xml(value),
                Place::EmptyElement => {
                    let tag = String::from_utf8_lossy(old);
                    let tag = tag.trim_start_matches('<').trim_end_matches("/>");
                    let name = tag.split_ascii_whitespace().next().unwrap_or_default();
                    format!("<{tag}>{}</{name}>", escape_xml(value))
                }
            };
            out.extend_from_slice(before);
            out.extend_from_slice(new.as_bytes());
            copied = span.end;
        }
        out.extend_from_slice(&body[copied..]);
        out
    }
}

/// Safe in text and in either kind of quotes, in any encoding that extends ASCII.
fn escape_xml(value: &str) -> String {
    let escape = |c| match c {
        '&' => "&amp;".to_owned(),
        '<' => "&lt;".to_owned(),
        '>' => "&gt;".to_owned(),
        '"' => "&quot;".to_owned(),
        '\'' => "&apos;".to_owned(),
        ' '..='~' => c.to_string(),
        '\t' | '\n' | '\r' | '\u{7f}'..='\u{fffd}' | '\u{10000}'.. => format!("&#{};", c as u32),
        _ => "&#65533;".to_owned(),
    };
    value.chars().map(escape).collect()
}
