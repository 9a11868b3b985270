//! No entry escapes a purge by tag.

use serde_json::json;

use super::*;

fn tagging(from: &str, select: &str) -> Node {
    caching(&mirror(), &format!("tags: [{{name: hotel, from: {from}, select: '{select}'}}]"))
}

#[track_caller]
fn assert_stored_and_purged(node: &Node, header: &str, body: &[u8]) {
    let shown = String::from_utf8_lossy(body);
    assert!(is_cached(node, "/", &[header], body), "not stored: {shown}");
    node.purge_completely(json!({"tags": ["hotel:7"]}));
    assert!(!node.call("POST /", &[header], body).says("hit"), "not purged: {shown}");
}

#[test]
fn a_comma_list_in_a_body_gives_a_tag_each() {
    for from in ["request", "response"] {
        assert_stored_and_purged(&tagging(from, "$.codes"), JSON, br#"{"codes":"6, 7,8"}"#);
    }
}

#[test]
fn a_success_that_no_selector_can_read_is_not_stored() {
    for from in ["request", "response"] {
        let node = tagging(from, "$.code");
        for body in ["<hotel code='7'/>", "code 7", r#"{"code":7"#, r#"{"code":{"id":7}}"#] {
            assert!(!is_cached(&node, "/", &[], body), "{from}: {body}");
        }
    }
}

#[test]
fn a_number_too_large_for_a_float_does_not_lose_the_tags() {
    let node = tagging("response", "$[?@.net > 1].code");
    assert_stored_and_purged(&node, JSON, br#"[{"code":7,"net":1e999}]"#);
}

#[test]
fn replies_with_the_usual_faults_of_suppliers_are_read() {
    let node = tagging("response", "//@code");
    for reply in [
        latin_1("<?xml version='1.0' encoding='ISO-8859-1'?><h code='7'>Málaga</h>"),
        b"<?xml version='1.0' encoding='windows-1252'?><h code='7'>90 \x80</h>".into(),
        latin_1("<?xml version='1.0' encoding='UTF-8'?><h code='7'>Málaga</h>"),
        "<?xml version='1.0' encoding='utf-16'?><h code='7'>Málaga</h>".into(),
        "\r\n<?xml version='1.0'?><h code='7'/>".into(),
        "<!DOCTYPE h [<!ELEMENT h ANY>]><h code='7'/>".into(),
        "<h code='7'>&#x0;</h>".into(),
    ] {
        assert_stored_and_purged(&node, XML, &reply);
    }
}

#[test]
fn an_entity_is_never_expanded_so_a_tag_with_one_prevents_storing() {
    let reply = "<!DOCTYPE h [<!ENTITY seven '7'>]><h code='&seven;'/>";
    let served = tagging("response", "//@code").call("POST /", &[XML], reply);
    assert_eq!(served.expect("detail=unreadable").text(), reply);
}

#[test]
fn a_parameter_gives_its_tag_from_a_form_too() {
    assert_stored_and_purged(&tagging("query", "id"), FORM, b"id=7");
}
