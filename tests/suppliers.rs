//! The example configs, each before a stand-in for its supplier.

use cache_core::compression::{Coding, encode};
use serde_json::json;

use crate::harness::*;

fn example(yaml: &str, origin: &Origin) -> Node {
    let url = yaml.split('"').find(|piece| piece.starts_with("https://")).unwrap();
    Node::with(&yaml.replace(url, &origin.url))
}

#[test]
fn hotelbeds_with_two_thousand_gzipped_hotels() {
    let origin = Origin::new(|_, _, wire| {
        let reply = json!({"hotels": {"hotels": (0..2000).map(|code| json!({"code": code})).collect::<Vec<_>>()}});
        wire.reply(
            200,
            &["Content-Encoding: gzip"],
            encode(Coding::Gzip, reply.to_string().as_bytes()).unwrap(),
        );
    });
    let yaml = include_str!("../config/examples/hotelbeds.yaml");
    let node = example(yaml, &origin);
    let search = |node: &Node, signature, hotels: &[u32]| {
        node.call(
            "POST /hotel-api/1.0/hotels",
            &["Api-key: a", signature],
            json!({"hotels": {"hotel": hotels}}).to_string(),
        )
    };
    search(&node, "X-Signature: 1", &[1, 6619]);
    for tag in ["hotel:1999", "hotel:6619"] {
        search(&node, "X-Signature: 2", &[6619, 1]).expect("hit");
        node.purge_completely(json!({"tags": [tag]}));
        search(&node, "X-Signature: 3", &[1, 6619]).expect("fwd=uri-miss");
    }
    let strict = example(&yaml.replace("ttl: 60s", "ttl: 60s\n      max_tags: 1999"), &origin);
    assert!((0..2).all(|_| !search(&strict, "X-Signature: 1", &[1]).says("hit")));
}

#[test]
fn expedia_rapid() {
    let node = example(
        include_str!("../config/examples/expedia-rapid.yaml"),
        &Origin::counting(&["Rate-Limit-Day: 9"]),
    );
    let search = |key: &str, query: &str| {
        let signed = format!("Authorization: EAN APIKey={key},Signature={}", fastrand::u64(..));
        node.call(&format!("GET /v3/properties/availability?{query}"), &[&signed], "")
    };
    let query = "property_id=1&property_id=2&occupancy=1&occupancy=2";
    assert_eq!(search("hunter2", query).header("rate-limit-day"), "9");
    let respelled = "occupancy=1&property_id=2&occupancy=2&property_id=1";
    assert_eq!(search("hunter2", respelled).expect("hit").header("rate-limit-day"), "");
    search("hunter2", "property_id=1&property_id=2&occupancy=2&occupancy=1").expect("stored");
    search("other", query).expect("stored");
    node.purge_completely(json!({"tenants": ["hunter2"]}));
    search("other", query).expect("hit");
    search("hunter2", query).expect("stored");
    assert!(
        ["GET /v1/stats", "GET /v1/purges"]
            .iter()
            .all(|call| !node.admin(call, &[], "").text().contains("hunter2"))
    );
}

#[test]
fn amadeus() {
    let node = example(include_str!("../config/examples/amadeus.yaml"), &Origin::counting(&[]));
    let search = || node.get("/v3/shopping/hotel-offers?hotelIds=A,B");
    search();
    search().expect("hit");
    node.purge_completely(json!({"tags": ["hotel:B"]}));
    search().expect("stored");
}

#[test]
fn ota_echoes_to_waiters_and_its_errors_open_the_breaker() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |request, _, wire| {
        held.wait();
        let reply = if request.text().contains("bad") {
            "<RS><Errors/></RS>"
        } else {
            "<RS EchoToken='a'/>"
        };
        wire.reply(200, &["Cache-Control: private, max-age=0"], reply);
    });
    let node = example(include_str!("../config/examples/ota-soap.yaml"), &origin);
    let send = |content: &str| {
        node.begin("POST /", &[], format!("<Envelope><Body>{content}</Body></Envelope>"))
    };
    let _leader = send("<OTA_HotelAvailRQ EchoToken='a' TimeStamp='1'/>");
    eventually("the fetch begins", || origin.calls() == 1);
    let mut waiter = send("<OTA_HotelAvailRQ EchoToken='b' TimeStamp='2'/>");
    node.await_metric("minibar_waiting_requests 1");
    gate.open();
    assert_eq!(waiter.read().unwrap().text(), "<RS EchoToken='b'/>");
    send("<OTA_HotelResRQ/>").read().unwrap().expect("fwd=bypass");
    eventually("it opens", || {
        send("<OTA_HotelAvailRQ bad='1'/>").read().unwrap().subject() == "503"
    });
}

#[test]
fn rest_with_query_and_explain() {
    let node = example(include_str!("../config/examples/rest.yaml"), &Origin::counting(&[]));
    node.call("QUERY /s", &[], r#"{"a":1,"b":2}"#);
    node.call("QUERY /s?utm_source=x", &[], r#"{"b":2,"a":1}"#).expect("hit");
    let said = minibar(&[
        "explain",
        "/s?a=1",
        "/s?a=2",
        "--admin",
        &format!("127.0.0.1:{}", node.admin_port),
    ])
    .1;
    assert!(said.ends_with("The keys differ in:\n< query: a=1\n> query: a=2\n"), "{said}");
}

#[test]
fn client_keys_name_tenants_and_a_reload_revokes_one() {
    const A: &str = "ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb";
    const B: &str = "3e23e8160039594a33894f6564e1b1348bbd7a0088d42c4acb73eeaed59c009d";
    let origin = Origin::counting(&[]);
    let node = Node::with(&format!(
        "client_keys: {{keys: [{{sha256: {A}, tenant: acme}}, {{sha256: {B}, tenant: bolt}}]}}
upstreams: {{up: {{url: '{}'}}}}
routes: {{upstream: up, require_client_key: true, cache: {{ttl: 1h}}}}",
        origin.url
    ));
    let get = |key: &str| node.call("GET /", &[&format!("Minibar-Key: {key}")], "");
    assert_eq!(["a", "b", "a"].map(|key| get(key).text()), ["1", "2", "1"]);
    assert_eq!((get("c").subject(), origin.last().header("minibar-key")), ("401", ""));
    assert_eq!(node.admin("GET /v1/stats", &[], "").json()["tenants"]["acme"]["hits"], 1);

    node.edit_config(A, &"0".repeat(64));
    node.process.signal("HUP");
    eventually("it is revoked", || get("a").subject() == "401");
    node.edit_config("ttl:", "tll:");
    assert!(node.admin("POST /v1/reload", &[], "").text().contains("did you mean `ttl`"));
    get("b").expect("hit");
    node.edit_config("tll: 1h}}", "ttl: 1h, key: {headers: Accept}}}\nthreads: 7");
    assert_eq!(node.admin("POST /v1/reload", &[], "").json()["restart_needed"], json!(["threads"]));
    get("b").expect("stored");
}
