use serde_json::{Value, json};

use crate::harness::*;

/// Prices by `hotel` and `X-Market`. Hotels from 100 on are sold out. With `tokens`, each reply has
/// one of its own.
fn supplier(tokens: bool) -> Origin {
    Origin::new(move |request, number, wire| {
        let hotel = request.json()["hotel"].as_u64().unwrap();
        let offer =
            json!({"code": hotel, "net": 80 + hotel + request.header("x-market").len() as u64});
        let offers = if hotel < 100 { vec![offer] } else { vec![] };
        wire.reply(
            200,
            &[],
            json!({"hotels": offers, "token": tokens.then_some(number)}).to_string(),
        );
    })
}

/// Makes 150 searches in shadow mode. `search` gives the target, a header and the body of each.
fn shadowed(
    origin: &Origin,
    mut search: impl FnMut(u64, &mut fastrand::Rng) -> (String, String, Value),
) -> (Node, Value) {
    let node = Node::start(origin, "{mode: shadow, ttl: 1h, methods: POST}", "");
    let random = &mut fastrand::Rng::with_seed(1);
    for number in 0..150 {
        let (target, header, body) = search(number, random);
        let others = [format!("X-Trace: {number}"), format!("User-Agent: {}", random.u8(..3))];
        node.call(&format!("POST {target}"), &[&header, &others[0], &others[1]], body.to_string());
    }
    let advice = node.report_of(150)["advice"].take();
    (node, advice)
}

fn settings(advice: &Value) -> Vec<String> {
    let text = |one: &Value| {
        format!("{}: {}", one["setting"].as_str().unwrap(), one["value"].as_str().unwrap())
    };
    let mut all: Vec<_> = advice.as_array().unwrap().iter().map(text).collect();
    all.sort();
    all
}

#[test]
fn a_planted_request_id_parameter_header_and_token_are_all_found_at_once() {
    let (node, advice) = shadowed(&supplier(true), |number, random| {
        let market = format!("X-Market: {}", ["DE", "USA"][random.usize(..2)]);
        (
            format!("/?nonce={number}"),
            market,
            json!({"hotel": random.u8(..5), "requestId": format!("r{number}")}),
        )
    });
    let found = [
        "compare.ignore: $.token",
        "key.headers: x-market",
        "key.ignore_body: $.requestId",
        "key.ignore_query: nonce",
    ];
    assert_eq!(settings(&advice), found);

    let pasted: Value = serde_yaml::from_str(&node.command_line(&["report"]).1).unwrap();
    let key =
        json!({"headers": ["x-market"], "ignore_body": ["$.requestId"], "ignore_query": ["nonce"]});
    assert_eq!(pasted, json!({"cache": {"key": key, "compare": {"ignore": ["$.token"]}}}));
    Node::start(&supplier(true), &pasted["cache"].to_string(), "");
}

#[test]
fn the_gain_is_what_ignoring_the_field_would_give() {
    let search = |number, _: &mut _| {
        ("/".into(), "A: b".into(), json!({"hotel": number % 15, "ref": number}))
    };
    let advice = shadowed(&supplier(false), search).1;
    assert_eq!(settings(&advice), ["key.ignore_body: $.ref"]);
    super::assert_near(&advice[0]["hit_ratio_gain"], 0.9, 0.02);
}

#[test]
fn a_clean_route_gets_none_even_if_most_hotels_are_sold_out() {
    let search = |_, random: &mut fastrand::Rng| {
        ("/".into(), "X-Market: DE".into(), json!({"hotel": random.u8(97..130)}))
    };
    assert_eq!(shadowed(&supplier(false), search).1, json!([]));
}

#[test]
fn a_credential_an_id_or_a_date_is_not_ignored_for_a_few_equal_replies() {
    for field in ["apiKey", "agencyId", "checkIn"] {
        let search = |number, _: &mut _| {
            ("/".into(), "A: b".into(), json!({"hotel": number % 5, field: number}))
        };
        assert_eq!(shadowed(&supplier(false), search).1, json!([]), "{field}");
    }
}

#[test]
fn it_says_why_replies_were_not_stored() {
    let origin = Origin::counting(&["Set-Cookie: a=1"]);
    let node = Node::start(&origin, "{ttl: 1h, compare: {}}", "");
    (0..10).for_each(|_| _ = node.get("/"));
    let report = node.report_of(10);
    assert_eq!(settings(&report["advice"]), ["drop_headers: set-cookie"]);
    assert_eq!(
        (&report["not_stored"]["set-cookie"], &report["advice"][0]["hit_ratio_gain"]),
        (&json!(10), &json!(0.9))
    );
}
