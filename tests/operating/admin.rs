use crate::harness::*;

#[test]
fn the_token_guards_all_but_health_and_metrics() {
    let node = Node::with(
        "  token: sesame\nupstreams: {up: {url: 'http://127.0.0.1:1'}}\nroutes: {upstream: up}",
    );
    for (token, status) in [("", "401"), ("sesam", "401"), ("sesame", "200")] {
        assert_eq!(
            node.admin("GET /v1/stats", &[&format!("Authorization: Bearer {token}")], "").subject(),
            status
        );
    }
    for open in ["GET /healthz", "GET /readyz", "GET /metrics"] {
        assert_eq!(node.admin(open, &[], "").subject(), "200");
    }
}

#[test]
fn a_web_page_or_a_bad_body_purges_nothing() {
    let node = Node::start(&Origin::counting(&[]), "{ttl: 60s}", "");
    node.get("/");
    for sign in [
        "Origin: http://page.example",
        "Origin: null",
        "Sec-Fetch-Site: cross-site",
        "Host: rebound.example",
    ] {
        assert_eq!(
            node.admin("POST /v1/purge", &[sign], r#"{"all":true}"#).subject(),
            "403",
            "{sign}"
        );
    }
    for body in [
        "",
        "{}",
        "[[], [], [], [], [], [], true]",
        r#"{"all":true,"tags":["a"],"tags":["b"]}"#,
        r#"{"tag":["a"]}"#,
        r#"{"keys":["zz"]}"#,
        r#"{"urls":["a"]}"#,
        r#"{"routes":["x"]}"#,
    ] {
        assert_eq!(node.admin("POST /v1/purge", &[], body).json()["code"], "bad_request", "{body}");
    }
    node.get("/").expect("hit");
    eventually("the hit is counted", || {
        node.admin("GET /v1/stats", &[], "").json()["routes"]["main"]["hits"] == 1
    });
}

#[test]
fn a_body_or_a_batch_over_its_limit_is_refused() {
    let node = Node::with(
        "  max_body_size: 1KB\n  max_batch: 2\nupstreams: {up: {url: 'http://127.0.0.1:1'}}\nroutes: {upstream: up}",
    );
    for (tags, status, limit) in [(3, "400", "1 to 2"), (300, "413", "admin.max_body_size")] {
        let refused = node.purge(serde_json::json!({"tags": vec!["tag"; tags]}));
        assert!(
            refused.subject() == status && refused.text().contains(limit),
            "{}",
            refused.text()
        );
    }
}
