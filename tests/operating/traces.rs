//! Trace flags on their way to the origin, and spans on their way to a collector.

use crate::harness::*;

const PARENT: &str = "traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-";

#[test]
fn a_node_marks_only_what_it_exports_and_passes_a_callers_flags_on() {
    let (origin, collector) = (Origin::counting(&[]), Origin::counting(&[]));
    for (traces, own) in
        [(String::new(), "00"), (format!("traces: {{otlp: '{}'}}", collector.url), "01")]
    {
        let node = Node::start(&origin, "null", &traces);
        let flags = |headers: &[&str]| {
            node.call("GET /", headers, "");
            origin.last().header("traceparent")[53..].to_owned()
        };
        assert_eq!(flags(&[]), own);
        for given in ["00", "01", "02", "03", "fe"] {
            assert_eq!(flags(&[&format!("{PARENT}{given}")]), given);
        }
    }
}

#[test]
fn a_batch_is_sent_again_after_429_or_503_but_not_after_400() {
    let collector = Origin::new(|_, number, wire| match number {
        1 => wire.reply(503, &["Retry-After: 1"], ""),
        2 => wire.reply(429, &[], ""),
        3 => wire.reply(200, &[], "{}"),
        _ => wire.reply(400, &[], ""),
    });
    let traces = format!("traces: {{otlp: '{}'}}", collector.url);
    let node = Node::start(&Origin::counting(&[]), "null", &traces);
    node.get("/first");
    eventually("it is taken", || collector.calls() == 3);
    assert!(collector.last().text().contains("/first"));
    node.get("/second");
    node.await_metric("minibar_telemetry_dropped_total{kind=\"span\"} 1");
    assert_eq!(collector.calls(), 4);
}
