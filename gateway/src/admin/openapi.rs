//! The OpenAPI description, made from the types of the calls.

use http::Method;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

use super::api::Call;
use crate::problem::ProblemBody;

pub(super) struct Description {
    paths: Value,
    // There are two generators because a field with a default is optional in a request, but is
    // always there in a reply.
    requests: SchemaGenerator,
    replies: SchemaGenerator,
}

impl Description {
    pub fn new() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into())
            .with_transform(remove_keyword("format")); // Such as `uint`, which OpenAPI lacks.
        let replies = settings.clone().for_serialize().with_transform(remove_keyword("default"));
        Self {
            paths: json!({}),
            requests: settings.for_deserialize().into_generator(),
            replies: replies.into_generator(),
        }
    }

    pub fn add_call<Body: JsonSchema, Reply: JsonSchema>(
        &mut self,
        call: &Call<Body, Reply>,
        reply_type: &str,
    ) {
        let content = json!({reply_type: {"schema": self.replies.subschema_for::<Reply>()}});
        let mut operation = operation(call.summary, &content);
        if call.is_unfinished.is_some() {
            operation["responses"]["202"] =
                json!({"description": "Taken, and not yet complete.", "content": content});
        }
        if let Some(example) = &call.example {
            let body = json!({"schema": self.requests.subschema_for::<Body>(), "example": example});
            operation["requestBody"] =
                json!({"required": true, "content": {"application/json": body}});
        }
        if call.takes_query {
            let schema = Body::json_schema(&mut self.requests).to_value();
            let fields = schema["properties"].as_object().into_iter().flatten();
            let parameter = |(name, schema)| json!({"name": name, "in": "query", "schema": schema});
            operation["parameters"] = fields.map(parameter).collect();
        }
        if let Some(name) = call.path.split(['{', '}']).nth(1) {
            self.paths[call.path]["parameters"] = json!([{
                "name": name,
                "in": "path",
                "required": true,
                "schema": {"type": "string"},
                "example": call.parameter_example,
            }]);
        }
        self.insert(&call.method, call.path, operation);
    }

    /// Adds a GET that answers plain text and needs no token.
    pub fn add_probe(&mut self, path: &str, summary: &str) {
        let mut operation =
            operation(summary, &json!({"text/plain": {"schema": {"type": "string"}}}));
        operation["security"] = json!([]);
        self.insert(&Method::GET, path, operation);
    }

    fn insert(&mut self, method: &Method, path: &str, operation: Value) {
        self.paths[path][method.as_str().to_ascii_lowercase()] = operation;
    }

    pub fn into_json(mut self) -> Value {
        let problem = self.replies.subschema_for::<ProblemBody>();
        let mut schemas = self.requests.take_definitions(true);
        for (name, schema) in self.replies.take_definitions(true) {
            debug_assert!(!schemas.contains_key(&name), "{name} is in a request and in a reply");
            schemas.insert(name, schema);
        }
        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Minibar admin API",
                "version": "1",
                "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"},
            },
            "servers": [{"url": "/"}],
            "security": [{"token": []}],
            "paths": self.paths,
            "components": {
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
                "responses": {"Problem": {
                    "description": "Refused or failed (RFC 9457).",
                    "content": {"application/problem+json": {"schema": problem}},
                }},
                "schemas": schemas,
            },
        })
    }
}

fn operation(summary: &str, content: &Value) -> Value {
    json!({
        "summary": summary,
        "responses": {
            "200": {"description": "Done.", "content": content},
            "default": {"$ref": "#/components/responses/Problem"},
        },
    })
}

fn remove_keyword(keyword: &'static str) -> RecursiveTransform<impl FnMut(&mut Schema) + Clone> {
    RecursiveTransform(move |schema: &mut Schema| _ = schema.remove(keyword))
}
