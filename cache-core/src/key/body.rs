//! What a request's body adds to its key.

use std::sync::LazyLock;

use minibar_config::{self as config, Selector, Unordered};
use regex::Regex;

use super::{Key, QueryRules};
use crate::document::{Document, Text, media_type};
use crate::outcome::Bypass;
use crate::request::RequestRef;

/// How a body was read, and the digest of that reading.
pub(super) type Meaning = Result<(&'static str, Key), Bypass>;

pub(super) struct BodyRules {
    ignored: Vec<Selector>,
    echoed: Vec<Selector>,
    unordered: Vec<Selector>,
}

impl BodyRules {
    pub fn new(cache: &config::Cache) -> Self {
        let unordered = cache.key.unordered.iter().filter_map(|list| match list {
            Unordered::Body(selector) => Some(selector.clone()),
            Unordered::Parameter(_) => None,
        });
        Self {
            ignored: cache.key.ignore_body.clone(),
            echoed: cache.echo.iter().map(|echo| echo.request.clone()).collect(),
            unordered: unordered.collect(),
        }
    }

    pub fn meaning(&self, request: RequestRef<'_>, forms: &QueryRules) -> Meaning {
        let raw = || {
            let headers = [http::header::CONTENT_ENCODING, http::header::CONTENT_TYPE];
            let labels =
                headers.map(|name| request.headers.get_all(name).iter().collect::<Vec<_>>());
            Ok(("raw body", Key::of(&[format!("{labels:?}").as_bytes(), request.body].concat())))
        };
        let Ok(body) = request.plain_body() else { return raw() };
        let (essence, mut parameters) = media_type(request.headers);
        let essence = essence.to_ascii_lowercase();
        let is_form = essence == "application/x-www-form-urlencoded";
        let text = Text::read(request.headers, &body);
        if essence == "application/graphql" && is_mutation(&String::from_utf8_lossy(&body)) {
            return Err(Bypass::Mutation);
        }
        if let (true, Ok(None), Ok(form)) = (is_form, &text, str::from_utf8(&body)) {
            let utf8 = parameters
                .all(|(name, value)| name != "charset" || value.eq_ignore_ascii_case("utf-8"));
            return if utf8 {
                Ok(("form body", Key::of(forms.canonical(form).as_bytes())))
            } else {
                raw()
            };
        }
        let Ok(Some(text)) = text else { return raw() };
        let Ok(document) = text.parse() else { return raw() };
        if holds_mutation(&document) {
            return Err(Bypass::Mutation);
        }
        // A form's parser would split this text at `&`, whatever JSON makes of it.
        if is_form && text.text.contains(['&', '=']) {
            return raw();
        }
        match document.canonical(&self.ignored, &self.echoed, &self.unordered) {
            Ok(canonical) => Ok(("canonical body", Key::of(&canonical))),
            Err(_) => raw(),
        }
    }
}

/// GraphQL over JSON: one operation, or a batch.
fn holds_mutation(document: &Document<'_>) -> bool {
    let operations = std::iter::once(0).chain(document.children(0));
    let mut queries = operations.filter_map(|operation| document.member(operation, "query"));
    queries.any(|query| is_mutation(&document.node(query).text))
}

fn is_mutation(query: &str) -> bool {
    static DEFINITION: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?:^|\})(?:[\s,\u{feff}]|#[^\n\r]*)*(?:mutation|subscription)\b")
            .expect("a valid constant")
    });
    query.contains('{') && DEFINITION.is_match(query)
}
