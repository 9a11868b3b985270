//! A request as the cache sees it: whole, with its target already normalised.

use bytes::Bytes;
use http::{HeaderMap, Method, header};

use crate::message::headers::has;
use crate::message::tenant::Tenant;

/// Where a request is aimed. Routing, the key and the origin all read this one spelling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target<'a> {
    /// Whether the client used HTTPS.
    pub https: bool,
    /// The host as the client sent it, with its port if any. Empty if it named none.
    pub authority: &'a str,
    /// Starts with `/`, and has been through [`crate::message::url::normalize_path`].
    pub path: &'a str,
    /// As the client sent it, without the `?`.
    pub query: Option<&'a str>,
}

impl<'a> Target<'a> {
    /// The authority without its port.
    #[inline]
    pub fn host(&self) -> &'a str {
        match self.authority.bytes().rposition(|byte| byte == b':') {
            Some(colon) if !self.authority.ends_with(']') => &self.authority[..colon],
            _ => self.authority,
        }
    }
}

/// A borrowed request. A hit never needs more, so it copies nothing.
#[derive(Clone, Copy)]
pub struct RequestRef<'a> {
    /// The method.
    pub method: &'a Method,
    /// The scheme, host, path and query.
    pub target: Target<'a>,
    /// The headers.
    pub headers: &'a HeaderMap,
    /// The whole body, still in its content coding.
    pub body: &'a Bytes,
    /// The tenant that the caller's gateway key names.
    pub client: Option<&'a Tenant>,
}

/// A request that outlives its connection, for a fetch to own. Not `Debug`: it holds credentials.
#[derive(Clone, Default)]
pub struct Request {
    /// The method.
    pub method: Method,
    /// Whether the client used HTTPS.
    pub https: bool,
    /// The host, with its port if any. Empty if the client named none.
    pub authority: String,
    /// The path, after [`normalize_path`](crate::url::normalize_path).
    pub path: String,
    /// The query as it was sent, without the `?`.
    pub query: Option<String>,
    /// The headers.
    pub headers: HeaderMap,
    /// The whole body, still in its content coding.
    pub body: Bytes,
    /// The tenant that the caller's gateway key names.
    pub client: Option<Tenant>,
}

impl Request {
    /// A request without headers or body for `url`: a path with its query, or an absolute URL.
    pub fn new(method: Method, url: &str) -> Result<Self, InvalidUrl> {
        let invalid = || InvalidUrl::new(url);
        let uri: http::Uri = url.parse().map_err(|_| invalid())?;
        let https = match uri.scheme_str() {
            Some("https") => true,
            Some("http") => false,
            None if url.starts_with('/') => false,
            _ => return Err(invalid()),
        };
        let authority = uri.authority().map_or("", |authority| authority.as_str());
        Ok(Self {
            method,
            https,
            authority: authority.rsplit('@').next().unwrap_or("").to_owned(),
            path: crate::message::url::normalize_path(uri.path()).into_owned(),
            query: uri.query().map(|query| crate::message::url::escape_text(query).into()),
            headers: HeaderMap::new(),
            body: Bytes::new(),
            client: None,
        })
    }

    /// Borrows the request.
    #[inline]
    pub fn as_ref(&self) -> RequestRef<'_> {
        RequestRef {
            method: &self.method,
            target: Target {
                https: self.https,
                authority: &self.authority,
                path: &self.path,
                query: self.query.as_deref(),
            },
            headers: &self.headers,
            body: &self.body,
            client: self.client.as_ref(),
        }
    }
}

impl RequestRef<'_> {
    /// The bytes that parsing its body may go through. A compressed one could be of any size.
    #[inline]
    pub fn parsing_work(self) -> usize {
        let is_packed = !self.body.is_empty() && has(self.headers, &header::CONTENT_ENCODING);
        if is_packed { usize::MAX } else { self.body.len() }
    }

    /// Copies the request. The body's bytes are shared.
    pub fn to_owned(self) -> Request {
        Request {
            method: self.method.clone(),
            https: self.target.https,
            authority: self.target.authority.to_owned(),
            path: self.target.path.to_owned(),
            query: self.target.query.map(str::to_owned),
            headers: self.headers.clone(),
            body: self.body.clone(),
            client: self.client.cloned(),
        }
    }
}

/// A text is neither a path nor an `http` or `https` URL.
#[derive(Debug, thiserror::Error)]
#[error("{start:?} {fault}")]
pub struct InvalidUrl {
    start: String,
    fault: &'static str,
}

impl InvalidUrl {
    /// Leaves the query out, since it may hold a credential.
    pub(crate) fn new(url: &str) -> Self {
        let starts_well = ["/", "http://", "https://"].iter().any(|start| url.starts_with(start));
        let fault = match starts_well {
            true => "or its query is malformed; a space, say, is written %20",
            false => "is neither a path that starts with `/` nor an http or https URL",
        };
        Self { start: url.chars().take_while(|c| *c != '?').take(200).collect(), fault }
    }
}
