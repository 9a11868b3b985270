//! The URLs of what stands beside an upstream: its proxy, and its token endpoint.

use std::str::FromStr;

use crate::{Secret, UpstreamUrl};

/// A forward proxy, which is spoken to in plain HTTP.
#[derive(Clone, Debug, PartialEq)]
pub struct ProxyUrl {
    /// Where it is, without the login.
    pub server: UpstreamUrl,
    /// `USER:PASSWORD`, with its percent escapes still in it.
    pub credentials: Option<Secret>,
}

impl FromStr for ProxyUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected http://HOST:PORT or http://USER:PASSWORD@HOST:PORT";
        let rest = text.trim().strip_prefix("http://").ok_or(EXPECTED)?;
        let (credentials, address) = rest.rsplit_once('@').unzip();
        let server = format!("http://{}", address.unwrap_or(rest)).parse::<UpstreamUrl>().ok();
        Ok(Self {
            server: server.filter(|server| server.base_path.is_empty()).ok_or(EXPECTED)?,
            credentials: credentials.and_then(|text| text.parse().ok()),
        })
    }
}

/// Unlike an upstream's URL, it keeps a final slash and may have a query (RFC 6749 §3.2).
#[derive(Clone, Debug, PartialEq)]
pub struct TokenUrl {
    /// Without a base path.
    pub server: UpstreamUrl,
    /// The path that token requests are sent to.
    pub path: String,
    /// Their query, without its `?`.
    pub query: Option<String>,
}

impl FromStr for TokenUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected an http:// or https:// URL without credentials";
        let uri: http::Uri = text.trim().parse().or(Err(EXPECTED))?;
        let (scheme, authority) = uri.scheme_str().zip(uri.authority()).ok_or(EXPECTED)?;
        Ok(Self {
            server: format!("{scheme}://{authority}").parse().or(Err(EXPECTED))?,
            path: uri.path().to_owned(),
            query: uri.query().map(str::to_owned),
        })
    }
}
