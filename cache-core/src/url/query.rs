//! Query strings and forms.

use std::borrow::Cow;
use std::fmt::Write;

use minibar_config::{self as config, Glob};
use percent_encoding::percent_decode_str;

/// One `name=value`, as it was sent.
#[derive(Clone, Copy)]
pub struct Parameter<'a> {
    pub name: &'a str,
    /// `None` for a bare name, which some servers tell from an empty value.
    pub value: Option<&'a str>,
}

pub fn parameters(query: &str) -> impl Iterator<Item = Parameter<'_>> {
    query.split('&').filter(|piece| !piece.is_empty()).map(|piece| match piece.split_once('=') {
        Some((name, value)) => Parameter { name, value: Some(value) },
        None => Parameter { name: piece, value: None },
    })
}

/// The decoded values of the parameter `name`.
pub fn query_values<'a>(
    query: Option<&'a str>,
    name: &'a str,
) -> impl Iterator<Item = String> + 'a {
    let named = parameters(query.unwrap_or_default()).filter(move |p| text(p.name) == name);
    named.map(|parameter| text(parameter.value.unwrap_or_default()).into_owned())
}

pub(super) fn text(escaped: &str) -> Cow<'_, str> {
    if escaped.contains('+') {
        return percent_decode_str(&escaped.replace('+', " "))
            .decode_utf8_lossy()
            .into_owned()
            .into();
    }
    percent_decode_str(escaped).decode_utf8_lossy()
}

/// One spelling of an escaped name or value, with `+` as a space. Bytes that are no text stay apart.
pub(super) fn respell(escaped: &str) -> Cow<'_, str> {
    let plain = |byte: u8| byte.is_ascii_graphic() && !b"%&=+#".contains(&byte);
    if escaped.bytes().all(plain) {
        return escaped.into();
    }
    let mut spelled = String::with_capacity(escaped.len());
    for byte in percent_decode_str(&escaped.replace('+', " ")) {
        if plain(byte) {
            spelled.push(byte.into());
        } else {
            _ = write!(spelled, "%{byte:02X}");
        }
    }
    spelled.into()
}

impl<'a> Parameter<'a> {
    pub fn decoded_name(&self) -> Cow<'a, str> {
        text(self.name)
    }

    pub fn respelled(&self) -> (Cow<'a, str>, Option<Cow<'a, str>>) {
        (respell(self.name), self.value.map(respell))
    }
}

/// What a route leaves out of its URLs, and what it must not keep in clear.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct QueryFilter {
    ignored: Vec<Glob>,
    tenant: Option<String>,
}

impl QueryFilter {
    pub fn new(cache: &config::Cache) -> Self {
        let tenant = cache.tenant.as_ref().and_then(|tenant| tenant.query.clone());
        Self { ignored: cache.key.ignore_query.clone(), tenant }
    }

    pub fn ignores(&self, parameter: &Parameter<'_>) -> bool {
        let name = parameter.decoded_name();
        self.ignored.iter().any(|ignored| ignored.matches(&name))
    }

    /// The parameters that count, respelled, with a digest in place of each credential.
    pub(crate) fn spell(&self, query: &str, wildcards: bool) -> Vec<String> {
        const MASK: &str = "~masked~";
        let kept = parameters(query).filter(|parameter| !self.ignores(parameter));
        kept.map(|parameter| {
            let name = parameter.decoded_name();
            let secret = config::is_credential_name(&name) || self.tenant.as_deref() == Some(&name);
            match parameter.respelled() {
                (name, None) => name.into_owned(),
                (name, Some(value)) if !secret || value.starts_with(MASK) => {
                    format!("{name}={value}")
                }
                (name, Some(value)) if wildcards && value.contains('*') => format!("{name}=*"),
                (name, Some(value)) => {
                    format!("{name}={MASK}{}", &blake3::hash(value.as_bytes()).to_hex()[..16])
                }
            }
        })
        .collect()
    }
}
