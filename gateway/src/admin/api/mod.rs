//! The admin API's calls, and the JSON that each takes and returns. The server, the commands and
//! the OpenAPI description all use these types, and their doc comments go into the description.
//!
//! To add a call, define it here with its types, and give it a handler in `Admin::router`.
//!
//! A command may talk to a node of another release, so:
//!
//! - A reply has `#[serde(default)]`, for fields that an older node lacks. It accepts unknown
//!   fields, which a newer node may add.
//! - A request has `deny_unknown_fields`, so that a misspelt field is an error. An optional field
//!   is left out while it is unset, since an older node may not know it.

mod entries;
mod filters;
mod inspecting;
mod purges;
mod report;
mod status;

use std::marker::PhantomData;
use std::time::Duration;

use http::Method;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::entries::*;
pub use self::filters::*;
pub use self::inspecting::*;
pub use self::purges::*;
pub use self::report::*;
pub use self::status::*;

/// A call that takes the JSON of `Body` and answers the JSON of `Reply`. `Body` is `()` for a
/// call without a body.
pub struct Call<Body, Reply> {
    pub method: Method,
    /// May hold one parameter, as in `/v1/purges/{id}`.
    pub path: &'static str,
    pub summary: &'static str,
    /// A valid body. Every call that takes a body has one.
    pub example: Option<Value>,
    /// `Body` is sent as the parameters of the URL.
    pub takes_query: bool,
    /// A valid value of the path's parameter.
    pub parameter_example: Option<&'static str>,
    /// Whether a reply tells of unfinished work, and so has the status 202 rather than 200.
    pub is_unfinished: Option<fn(&Reply) -> bool>,
    body: PhantomData<fn(Body)>,
}

impl<Reply> Call<(), Reply> {
    fn new(method: Method, path: &'static str, summary: &'static str) -> Self {
        Self {
            method,
            path,
            summary,
            example: None,
            takes_query: false,
            parameter_example: None,
            is_unfinished: None,
            body: PhantomData,
        }
    }

    fn with_body_like<Body>(self, example: Value) -> Call<Body, Reply> {
        Call { example: Some(example), ..self.taking() }
    }

    fn with_query<Query>(self) -> Call<Query, Reply> {
        Call { takes_query: true, ..self.taking() }
    }

    fn taking<Body>(self) -> Call<Body, Reply> {
        let Self { method, path, summary, example, takes_query, .. } = self;
        let Self { parameter_example, is_unfinished, .. } = self;
        let body = PhantomData;
        Call { method, path, summary, example, takes_query, parameter_example, is_unfinished, body }
    }

    fn with_parameter_like(self, example: &'static str) -> Self {
        Self { parameter_example: Some(example), ..self }
    }

    fn unfinished_if(self, is_unfinished: fn(&Reply) -> bool) -> Self {
        Self { is_unfinished: Some(is_unfinished), ..self }
    }
}

impl<Body, Reply> Call<Body, Reply> {
    pub fn takes_body(&self) -> bool {
        self.example.is_some()
    }
}

/// A duration such as 2s, or a number of seconds.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(inline, extend("type" = ["string", "number"]))]
pub struct DurationSpec(pub Value);

impl DurationSpec {
    pub fn parse(&self) -> Result<Duration, &'static str> {
        minibar_config::parse_duration(self.0.to_string().trim_matches('"'))
    }
}
