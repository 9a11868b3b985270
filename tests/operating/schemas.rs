use serde_json::{Value, json};

use crate::harness::*;

/// Checks `value` against the schema at `pointer` in `document`.
pub fn validate(document: &Value, pointer: &str, value: &Value) -> Result<(), String> {
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler.add_resource("file:///schema.json", document.clone()).unwrap();
    let schema = compiler.compile(&format!("file:///schema.json#{pointer}"), &mut schemas).unwrap();
    schemas.validate(value, schema).map_err(|error| format!("{error:#} in {value}"))
}

#[test]
fn the_config_schema_takes_what_check_takes_and_spots_typos() {
    let schema: Value = serde_json::from_str(&minibar(&["schema"]).1).unwrap();
    let check = |yaml: &str| {
        let read: serde_yaml::Value = serde_yaml::from_str(yaml).unwrap();
        validate(&schema, "", &serde_json::to_value(read).unwrap())
    };
    documented_configs().iter().for_each(|yaml| check(yaml).unwrap());
    let with = |route| {
        check(&format!("upstreams: {{up: {{url: 'http://a.example'}}}}\nroutes: [{route}]"))
    };
    with("{upstream: up, cache: {ttl: 90, methods: post}}").unwrap();
    for mistake in
        ["{upstream: up, cach: {}}", "{name: a}", "{upstream: up, cache: {origin_headers: obey}}"]
    {
        assert!(with(mistake).is_err(), "{mistake}");
    }
}

#[test]
fn the_openapi_description_holds_against_the_real_server() {
    let (redis, origin) = (Redis::start(), Origin::counting(&[]));
    let node = Node::with(&format!(
        "  token: t\nhot_keys: {{always: /*, window: 1s, slots: 2}}\nupstreams: {{up: {{url: '{}'}}}}
routes: {{name: hotels, upstream: up, exists: {{segment: 2}}, cache: {{ttl: 1h}}}}\n{}",
        origin.url,
        redis.yaml()
    ));
    let api = node.admin("GET /openapi.json", &[], "").json();
    let token = ["Authorization: Bearer t"];
    node.get("/hotels/1");
    redis.run::<()>(&["XADD", "minibar:purges", "*", "id", "price-change-1", "tags", "a"]);
    eventually("there is something to show", || {
        node.admin("GET /v1/hot", &token, "").text().contains("/hotels/1")
            && node.admin("GET /v1/purges/price-change-1", &token, "").subject() == "200"
    });
    for (path, item) in api["paths"].as_object().unwrap() {
        let parameter = &item["parameters"][0];
        let [name, example] =
            ["name", "example"].map(|field| parameter[field].as_str().unwrap_or_default());
        let target = path.replace(&format!("{{{name}}}"), example);
        for method in ["put", "post", "get", "delete"] {
            let (request, operation) =
                (format!("{} {target}", method.to_uppercase()), &item[method]);
            if operation.is_null() {
                assert_eq!(node.admin(&request, &token, "").subject(), "405", "{request}");
                continue;
            }
            let at = format!(
                "/paths/{}/{method}",
                path.replace('/', "~1").replace('{', "%7B").replace('}', "%7D")
            );
            let example = &operation["requestBody"]["content"]["application/json"]["example"];
            if !example.is_null() {
                validate(
                    &api,
                    &format!("{at}/requestBody/content/application~1json/schema"),
                    example,
                )
                .unwrap();
            }
            if path == "/v1/tail" {
                // It has no end. The scenarios of `tail` hold its lines against their schema.
                assert_eq!(node.admin(&request, &[], "").subject(), "401");
                continue;
            }
            let reply = node.admin(&request, &token, &example.to_string());
            let kind = reply.header("content-type").split(';').next().unwrap();
            let body = if kind == "text/plain" { json!(reply.text()) } else { reply.json() };
            assert!(reply.subject().starts_with('2'), "{request}: {body}");
            validate(
                &api,
                &format!(
                    "{at}/responses/{}/content/{}/schema",
                    reply.subject(),
                    kind.replace('/', "~1")
                ),
                &body,
            )
            .unwrap();

            let without_token = node.admin(&request, &[], "");
            assert_eq!(
                without_token.subject() == "200",
                operation["security"] == json!([]),
                "{request}"
            );
            if without_token.subject() != "200" {
                validate(&api, "/components/schemas/Problem", &without_token.json()).unwrap();
            }
        }
    }
}

#[test]
fn the_openapi_description_has_every_released_call() {
    let api = Node::start(&Origin::counting(&[]), "null", "").admin("GET /openapi.json", &[], "");
    let paths = api.json()["paths"].take();
    for (method, released) in [
        ("get", "/v1/purges /v1/purges/{id} /v1/filters/{route} /v1/hot /v1/nodes /v1/stats"),
        ("get", "/healthz /readyz /metrics"),
        (
            "post",
            "/v1/purge /v1/entries/lookup /v1/explain /v1/warm /v1/filters/{route} /v1/reload",
        ),
        ("put", "/v1/entries /v1/filters/{route}"),
        ("delete", "/v1/filters/{route}"),
    ] {
        for path in released.split(' ') {
            assert!(paths[path][method]["summary"].is_string(), "{method} {path}");
        }
    }
    assert!(paths["/v1/purge"]["post"]["responses"]["202"].is_object());
}
