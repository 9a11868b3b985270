//! A route's existence filter.

use http::Method;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Call;

fn filter_call(method: Method, summary: &'static str) -> Call<(), FilterStatus> {
    Call::new(method, "/v1/filters/{route}", summary).with_parameter_like("hotels")
}

pub fn show_filter() -> Call<(), FilterStatus> {
    filter_call(Method::GET, "A route's existence filter on this node")
}

pub fn load_filter() -> Call<Ids, FilterStatus> {
    filter_call(Method::PUT, "Replace the known ids").with_body_like(json!({"ids": [6619, "A7"]}))
}

pub fn add_to_filter() -> Call<Ids, FilterStatus> {
    filter_call(Method::POST, "Add known ids").with_body_like(json!({"ids": [7]}))
}

pub fn unload_filter() -> Call<(), FilterStatus> {
    filter_call(Method::DELETE, "Let every id through")
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ids {
    #[schemars(with = "Vec<Value>", extend("items" = {"type": ["string", "number"]}))]
    pub ids: Vec<Id>,
    /// Further calls will bring more ids. After a PUT with true, nothing is refused until a POST
    /// with false.
    pub more: Option<bool>,
}

/// A string, or a number with every digit as it was written.
#[derive(Deserialize)]
#[serde(try_from = "Box<RawValue>")]
pub struct Id(pub String);

impl TryFrom<Box<RawValue>> for Id {
    type Error = &'static str;

    fn try_from(raw: Box<RawValue>) -> Result<Self, Self::Error> {
        let is_number = raw.get().starts_with(|first: char| first.is_ascii_digit() || first == '-');
        let text =
            if is_number { Ok(raw.get().to_owned()) } else { serde_json::from_str(raw.get()) };
        text.map(Self).or(Err("an id is a string or a number"))
    }
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(rename = "Filter")]
pub struct FilterStatus {
    /// This node refuses unknown ids now.
    pub active: bool,
    pub bytes: usize,
    /// The estimated share of unknown ids that get through.
    pub false_positives: Option<f64>,
}
