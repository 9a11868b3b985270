//! What a route reads from an exchange: the rule that applies, the tags, and where to echo.
//!
//! A body that should be read and cannot be is not stored, so no tag is ever dropped silently.

mod echo;

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use minibar_config::{self as config, Selector, TagSource, When};

pub use self::echo::{EchoSites, EchoValues};
use crate::document::{Document, Text, Unreadable};
use crate::outcome::Unstorable;
use crate::request::RequestRef;
use crate::url::query_values;

pub struct Inspector {
    settings: config::Cache,
    request_tags: Vec<(String, Selector)>,
    response_tags: Vec<(String, Selector)>,
}

#[derive(Default)]
pub struct Findings {
    pub rule_ttl: Option<Duration>,
    pub failure: bool,
    pub tags: Vec<String>,
    pub echo: EchoSites,
}

impl From<Unreadable> for Unstorable {
    fn from(_: Unreadable) -> Self {
        Self::Unreadable
    }
}

impl Inspector {
    pub fn new(cache: &config::Cache) -> Self {
        let tags = |source| {
            let tags = cache.tags.iter().filter(|tag| tag.from == source);
            tags.filter_map(|tag| Some((tag.name.clone(), tag.select.parse().ok()?))).collect()
        };
        let (request_tags, response_tags) = (tags(TagSource::Request), tags(TagSource::Response));
        Self { settings: cache.clone(), request_tags, response_tags }
    }

    fn parses_body(&self) -> bool {
        let selects =
            |when: &When| when.empty.is_some() || when.present.is_some() || when.equals.is_some();
        !self.response_tags.is_empty()
            || !self.settings.echo.is_empty()
            || self.settings.rules.iter().any(|rule| selects(&rule.when))
    }

    /// Whether the body has a say in whether a reply is stored.
    pub fn reads_body(&self) -> bool {
        self.parses_body() || !self.settings.rules.is_empty()
    }

    pub fn request_tags(&self, request: RequestRef<'_>) -> Result<Vec<String>, Unstorable> {
        let mut tags = Vec::new();
        for tag in self.settings.tags.iter().filter(|tag| tag.from == TagSource::Query) {
            for value in query_values(request.target.query, &tag.select) {
                // `hotelIds=A,B` asks for two hotels.
                let items = value.split(',').map(str::trim).filter(|_| value.contains(','));
                tags.extend(items.chain([&*value]).map(|item| format!("{}:{item}", tag.name)));
            }
        }
        if !self.request_tags.is_empty()
            && let Some(found) = request.with_document(|body| tags_in(body, &self.request_tags))?
        {
            tags.extend(found?);
        }
        Ok(tags)
    }

    pub fn inspect(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<Findings, Unstorable> {
        let text = if self.parses_body() { Text::read(headers, body)? } else { None };
        let document = text.as_ref().map(Text::parse).transpose()?;
        let rules = &self.settings.rules;
        let rule =
            rules.iter().find(|rule| holds(&rule.when, status, body.len(), document.as_ref()));
        let mut findings = Findings {
            rule_ttl: rule.map(|rule| rule.ttl),
            failure: rule.is_some_and(|rule| rule.failure),
            tags: header_tags(headers),
            echo: EchoSites::default(),
        };
        if let Some((document, text)) = document.as_ref().zip(text.as_ref()) {
            findings.tags.extend(tags_in(document, &self.response_tags)?);
            let sites = EchoSites::find(
                &self.settings.echo,
                document,
                &text.text,
                text.offset.unwrap_or(0),
            );
            findings.echo = sites
                .filter(|sites| sites.is_empty() || text.offset.is_some())
                .ok_or(Unreadable)?;
        }
        Ok(findings)
    }

    pub fn echo_values(&self, request: RequestRef<'_>) -> EchoValues {
        EchoValues::of(&self.settings.echo, request)
    }
}

fn tags_in(body: &Document<'_>, rules: &[(String, Selector)]) -> Result<Vec<String>, Unreadable> {
    let mut tags = Vec::new();
    for (name, selector) in rules {
        tags.extend(body.texts(selector)?.iter().map(|value| format!("{name}:{value}")));
    }
    Ok(tags)
}

pub(crate) fn header_tags(headers: &HeaderMap) -> Vec<String> {
    let mut tags = Vec::new();
    for (name, separators) in [("surrogate-key", &[' ', '\t'][..]), ("cache-tag", &[','])] {
        for value in headers.get_all(name) {
            let list = String::from_utf8_lossy(value.as_bytes());
            tags.extend(
                list.split(separators)
                    .map(str::trim)
                    .filter(|tag| !tag.is_empty())
                    .map(String::from),
            );
        }
    }
    tags
}

fn holds(when: &When, status: StatusCode, size: usize, body: Option<&Document<'_>>) -> bool {
    (when.status.is_empty() || when.status.iter().any(|wanted| wanted.matches(status)))
        && when.min_size.is_none_or(|least| size >= *least)
        && when.max_size.is_none_or(|most| size <= *most)
        && when
            .present
            .as_ref()
            .is_none_or(|path| body.is_some_and(|body| !body.select(path).is_empty()))
        && when.empty.as_ref().is_none_or(|path| {
            body.is_none_or(|body| body.select(path).into_iter().all(|found| body.is_empty(found)))
        })
        && when.equals.as_ref().is_none_or(|equals| {
            body.and_then(|body| body.texts(&equals.select).ok())
                .is_some_and(|all| all.contains(&equals.value))
        })
}
