//! A failure, a cut reply or an incomplete one never becomes "sold out".

use super::*;

#[test]
fn a_failed_remainder_fails_the_search_and_leaves_nothing_behind() {
    let supplier = Supplier::new(Shape::List);
    let node = node(&supplier, "", "", "");
    checked(&node, &supplier, &[1]);
    for (fault, hotel) in Fault::ALL.into_iter().zip([4, 7, 10, 13, 16]) {
        supplier.set_fault(Some(fault));
        let reply = search(&node, &[1, hotel]);
        assert!(
            reply.subject() >= "500" || reply.text().contains("busy"),
            "{fault:?}: {}",
            reply.text()
        );
        supplier.set_fault(None);
        checked(&node, &supplier, &[1, hotel]).expect("fwd=partial");
    }
}

#[test]
fn on_error_partial_answers_with_what_is_held_and_says_so() {
    let supplier = Supplier::new(Shape::List);
    let node = node(&supplier, "on_error: partial", "", "");
    checked(&node, &supplier, &[1, 3]);
    supplier.set_fault(Some(Fault::Unavailable));
    let reply = search(&node, &[4, 1, 5]);
    assert_eq!(reply.text(), supplier.answer(&[1]));
    assert_eq!([reply.header("minibar-missing"), reply.header("cache-control")], ["2", "no-store"]);
    // Hotel 3 is sold out, and an answer without any item would say that of hotel 4 too.
    assert_eq!(search(&node, &[3, 4]).subject(), "503");
}

#[test]
fn an_error_that_means_none_merges_into_a_success() {
    let sold_out = json!({"errors": [{"code": 3664}]});
    let none = sold_out.clone();
    let origin = scripted(move |hotels| match items(hotels.iter().filter(|code| **code < 10)) {
        list if list == json!([]) => (400, none.clone()),
        list => (200, json!({"hotels": list})),
    });
    let node =
        before(&origin, "none: {status: 400, equals: {select: '$.errors[0].code', value: 3664}}");
    search(&node, &[1, 11]);
    let merged = search(&node, &[12, 1]);
    assert_eq!((merged.subject(), merged.json()), ("200", json!({"hotels": items([1])})));
    search(&node, &[1, 12]).expect("hit");
    for hotels in [&[11, 12][..], &[11]] {
        let empty = search(&node, hotels);
        assert_eq!((empty.subject(), empty.json()), ("400", sold_out.clone()));
    }
}

#[test]
fn an_id_that_an_incomplete_reply_lacks_is_asked_for_again() {
    let origin = scripted(|hotels| match hotels {
        [first, _, ..] => (200, json!({"hotels": items([first]), "next_page": "abc"})),
        _ => (200, json!({"hotels": items(hotels)})),
    });
    let node = before(&origin, "incomplete: {present: $.next_page}");
    assert_eq!(search(&node, &[1, 2]).json()["next_page"], "abc");
    assert_eq!(search(&node, &[1]).expect("hit").json(), json!({"hotels": items([1])}));
    assert_eq!(
        search(&node, &[1, 2]).expect("fwd=partial").json(),
        json!({"hotels": items([1, 2])})
    );
    let still_lacking = search(&node, &[1, 3, 4]).json();
    assert_eq!(still_lacking, json!({"hotels": items([1, 3]), "next_page": "abc"}));
}

#[test]
fn a_reply_that_is_something_else_altogether_is_not_sold_out() {
    for odd in [json!({"message": "maintenance"}), json!({"hotels": [], "errors": ["timed out"]})] {
        let first = std::sync::atomic::AtomicBool::new(true);
        let origin =
            scripted(move |hotels| match first.swap(false, std::sync::atomic::Ordering::SeqCst) {
                true => (200, odd.clone()),
                false => (200, json!({"hotels": items(hotels)})),
            });
        let node = before(&origin, "");
        search(&node, &[1, 2]);
        assert_eq!(search(&node, &[1]).json()["hotels"], items([1]));
    }
}
