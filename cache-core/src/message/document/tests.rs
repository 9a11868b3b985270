//! The parsers and selectors against independent implementations, and tables of what they read.

use std::sync::Arc;

use fastrand::Rng;
use http::{HeaderMap, Method, header};
use minibar_config::{Embedded, Selector};

use super::*;
use crate::message::request::Request;
use crate::runtime::budget::Budget;
use crate::runtime::scratch::Scratch;

fn typed(content_type: &str) -> HeaderMap {
    [(header::CONTENT_TYPE, content_type.parse().unwrap())].into_iter().collect()
}

fn reader(embedded: &[&str]) -> Reader {
    Reader::new(&embedded.iter().map(|one| one.parse().unwrap()).collect::<Vec<Embedded>>(), None)
}

fn texts(tree: &Tree<'_>, selector: &str) -> Option<String> {
    let found = tree.texts(&selector.parse().unwrap()).ok().filter(|_| !tree.is_damaged);
    found.map(|found| found.join("|"))
}

/// `text` with a few pieces cut out or put in.
fn mutated(random: &mut Rng, text: &str, pieces: &[&str]) -> String {
    let mut text = text.to_owned();
    for _ in 0..random.u8(1..4) {
        let at = text.floor_char_boundary(random.usize(..=text.len()));
        let end = text.floor_char_boundary(at + random.usize(..3));
        text.replace_range(at..end, pieces[random.usize(..pieces.len())]);
    }
    text
}

#[test]
fn strict_json_is_what_serde_json_takes() {
    let sound =
        r#"{"a": [1, -0.5e3, true, null], "b\n": "\u00e9\ud83d\ude00 long enough é", "c": {}}"#;
    let pieces = ["", "\"", "\\", ",", "0", "e", ".", "-", "[", "}", "\n", "\\u", "d8", " ", ":"];
    let mut random = Rng::with_seed(1);
    for _ in 0..20_000 {
        let text = mutated(&mut random, sound, &pieces);
        let (ours, theirs) = (Document::parse(Format::Json, &text), serde_json::from_str(&text));
        match (ours, theirs) {
            (Ok(ours), Ok::<serde_json::Value, _>(theirs)) => {
                let value = ours.member(0, "b\n").map(|index| &*ours.node(index).text);
                assert_eq!(value, theirs["b\n"].as_str(), "{text}");
            }
            (Ok(_), Err(error)) => assert!(error.to_string().contains("out of range"), "{text}"),
            (Err(_), theirs) => assert!(theirs.is_err(), "{text}"),
        }
    }
}

#[test]
fn strict_xml_is_what_roxmltree_takes() {
    let sound = "<?xml version='1.0'?><!-- c --><p:a xmlns:p='u' b=\"1&amp;\r\n2\" p:c='é'>\
        <b>x &lt; &#233;<![CDATA[<&\r\n]]><!-- y -->z</b> t <c xmlns='v'/><?pi d?></p:a>";
    let pieces =
        ["", "<", ">", "&", "'", " ", "/", "--", "]]>", "p:", "&#0;", "b", "\u{1}", "×", "=", "?"];
    let (mut random, mut accepted) = (Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let text = mutated(&mut random, sound, &pieces);
        let theirs = roxmltree::Document::parse(&text).ok();
        // An instruction outside the root has no place in the canonical form.
        let theirs = theirs.filter(|tree| !tree.root().children().any(|node| node.is_pi()));
        let Ok(ours) = Document::parse(Format::Xml, &text) else {
            // roxmltree takes an empty prefix, a misspelled declaration, and an instruction without
            // a space after its target, which other parsers refuse.
            let has_empty_prefix =
                ["<:", " :", "/:", "?:"].iter().any(|start| text.contains(start));
            assert!(
                theirs.is_none()
                    || has_empty_prefix
                    || !text.starts_with("<?xml version=")
                    || !text.contains("<?pi "),
                "{text}"
            );
            continue;
        };
        let theirs = theirs.unwrap_or_else(|| panic!("{text}"));
        let values = theirs.descendants().flat_map(|node| node.attributes()).map(|one| one.value());
        let ours = ours.texts(&"//@*".parse().unwrap()).unwrap();
        // roxmltree takes an attribute such as `p:xmlns` for a declaration.
        assert!(ours == values.collect::<Vec<_>>() || text.contains(":xmlns"), "{text}");
        accepted += 1;
    }
    assert!(accepted > 1000, "{accepted}");
}

#[test]
fn json_paths_find_what_serde_json_path_finds() {
    fn value(random: &mut Rng, depth: u8) -> serde_json::Value {
        match random.u8(..if depth == 0 { 5 } else { 9 }) {
            0 => serde_json::Value::Null,
            1 => random.bool().into(),
            2 | 3 => [1.0, 2.0, 2.5][random.usize(..3)].into(),
            4 => ["x", "xy", "é\""][random.usize(..3)].into(),
            5 | 6 => (0..random.u8(..5)).map(|_| value(random, depth - 1)).collect(),
            _ => ["a", "b", "c d"]
                .iter()
                .take(random.usize(1..4))
                .map(|name| (*name, value(random, depth - 1)))
                .collect(),
        }
    }
    let segments = [
        ".a",
        "..a",
        ".*",
        "..*",
        "['c d', \"b\"]",
        "[0]",
        "[-1]",
        "..[1]",
        "[1:]",
        "[::-2]",
        "[-3:3:2]",
        "[?@.a]",
        "[?!@.b]",
        "[?@ == 1]",
        "[?@.a >= 2 || @.b == null]",
        "[?@ < 'xy' && @ != 'x']",
        "[?@.a == @.b]",
        "..[?@ == $.a]",
        "[?length(@) > 1]",
        "[?count(@..*) == 2]",
        "[?value(@.*) == true]",
        "[?match(@, 'x.')]",
        "[?search(@.a, \"\\\"\")]",
        "[?@[?@.a]]",
        "[?!(@.a && @.b), 0]",
    ];
    let (mut random, mut found) = (Rng::with_seed(1), 0);
    for _ in 0..8000 {
        let path: String =
            (0..random.u8(1..4)).map(|_| segments[random.usize(..segments.len())]).collect();
        let (document, selector) = (value(&mut random, 4), format!("${path}").parse().unwrap());
        let Selector::Json(json) = &selector else { unreachable!() };
        let located = json.path.query_located(&document).dedup();
        let mut theirs: Vec<_> = located.nodes().map(ToString::to_string).collect();
        let text = document.to_string();
        let tree = Tree::parse(Format::Json, &text, Scratch::default()).unwrap();
        let mut ours: Vec<_> =
            tree.select(&selector).unwrap().iter().map(|id| tree.spelling(*id)).collect();
        ours.sort_unstable();
        theirs.sort_unstable();
        assert_eq!(ours, theirs, "{selector} on {text}");
        found += usize::from(!ours.is_empty());
    }
    assert!(found > 500, "{found}");
}

#[test]
fn a_query_that_would_take_more_than_linear_time_fails() {
    let text = format!("{}{}", "[".repeat(120), "]".repeat(120));
    let tree = Tree::parse(Format::Json, &text, Scratch::default()).unwrap();
    assert_eq!(tree.select(&"$..[?@..[?@..[?@..a]]]".parse().unwrap()), Err(ReadError::Malformed));
    assert_eq!(tree.select(&"$..[?@..a]".parse().unwrap()), Ok(Vec::new()));
}

#[test]
fn xml_paths_find_by_local_name_and_predicate() {
    let text = "<s:r xmlns:s='u'><a k='1'><n> x </n><v>A</v></a><a s:k='2'><n>y</n><v>B</v><a><v>C</v></a></a></s:r>";
    let tree = Tree::parse(Format::Xml, text, Scratch::default()).unwrap();
    for (selector, expected) in [
        ("/r/a/v", Some("A|B")),
        ("//a//v", Some("A|B|C")),
        ("//@*", Some("1|2")),
        ("//a[@k='2']/v", Some("B")),
        ("//a[n='x']/@k", Some("1")),
        ("//a[n][@k='3']/v", Some("")),
        ("/a", Some("")),
        ("$..v", Some("")),
        ("//a", None),
    ] {
        assert_eq!(texts(&tree, selector).as_deref(), expected, "{selector}");
    }
}

#[test]
fn replies_are_read_despite_the_faults_that_suppliers_have() {
    let wide: Vec<_> = "<a>é</a>".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (charset, body, expected) in [
        ("iso-8859-1", &b"<a>\xe9</a>"[..], Some("é")),
        ("utf-8", b"<?xml version='1.0' encoding='UTF-8'?><a>\x80\xe9</a>", Some("€é")),
        ("utf-8", "<?xml version='1.0' encoding='utf-16'?><a>é</a>".as_bytes(), Some("é")),
        ("latin1", "<a>é</a>".as_bytes(), Some("é")),
        ("nonsense", &wide, Some("é")),
        ("utf-8", b"\r\n\r\n<?xml version='1.0'?><?xml-stylesheet a?><a>1</a>\0", Some("1")),
        ("utf-8", b"<!DOCTYPE a [<!ENTITY e '>]'><!-- ' -->]><r><a>1</a><b>&e;</b></r>", Some("1")),
        ("utf-8", b"<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>", None),
        ("utf-8", b"<r><b>&#x0;\x0b</b><a>B&B</a></r>", Some("B&B")),
        ("utf-8", b"<r><a>1</a>", None),
    ] {
        let tree =
            reader(&[]).reply(&typed(&format!("text/xml; charset={charset}")), body).unwrap();
        assert_eq!(texts(&tree, "//a").as_deref(), expected, "{}", body.escape_ascii());
    }
}

#[test]
fn selectors_reach_into_embedded_documents_and_places_lead_back_to_the_body() {
    let reader = reader(&["//Result", "$.payload", "//@json"]);
    for (body, selector, written) in [
        (&b"<Result>&lt;a k=&quot;7&quot;/&gt;</Result>"[..], "//Result/a/@k", "7"),
        (b"<Result x='\xe9'>\r\n<![CDATA[<a>\xe9<k>7</k></a>]]></Result>", "//k", "7"),
        (b"<Result>{&quot;k&quot;: &quot;7&quot;}</Result>", "$.k", "&quot;7&quot;"),
        (br#"{"payload": "{\"k\":\n\"\u0037\"}"}"#, "$.payload.k", r#"\"\u0037\""#),
        (br#"{"payload": "<Result>&lt;k>7&lt;/k></Result>"}"#, "//k", "7"),
        (b"<a json='[{\"k\": 7}]'/>", "$[0].k", "7"),
    ] {
        let tree = reader.reply(&HeaderMap::new(), body).unwrap();
        assert_eq!(texts(&tree, selector).as_deref(), Some("7"), "{selector}");
        let located = tree.locate(&tree.select(&selector.parse().unwrap()).unwrap()).unwrap();
        assert_eq!(&body[located[0].span.clone()], written.as_bytes(), "{selector}");
    }
    assert!(reader.reply(&HeaderMap::new(), b"<Result>&lt;cut</Result>").unwrap().is_damaged);
    assert!(!reader.reply(&HeaderMap::new(), b"<Result>no rooms</Result>").unwrap().is_damaged);
}

#[test]
fn graphql_operations_are_told_apart() {
    use Operation::{Mutation, None, Persisted, Query};
    const JSON: &str = "application/json";
    const FORM: &str = "application/x-www-form-urlencoded";
    for (content_type, body, expected) in [
        (JSON, r#"{"query": "hotels in Palma", "id": 7}"#, None),
        (JSON, r#"{"query": {"match": "Palma"}}"#, None),
        (JSON, r#"{"query": "{hotels(note: \"a mutation {\") {id}}"}"#, Query),
        (JSON, r#"{"query": "\"Books a room\" mutation {b}"}"#, Mutation),
        (JSON, r#"{"query": "mutation B\n{b}", "variables": {"a": "\ud83d"}}"#, Mutation),
        (JSON, r#"{"operationName": "Book", "variables": {}}"#, Persisted),
        (JSON, r#"{"documentId": "a1"}"#, Persisted),
        (JSON, r#"{"documentId": "a1", "page": 2}"#, None),
        (FORM, "a=1;query=mutation%7Bb%7D", Mutation),
        (JSON, r#"{"query": "query S {a}", "extensions": {"persistedQuery": {}}}"#, Query),
        (JSON, r#"{"extensions": {"persistedQuery": {"sha256Hash": "a"}}}"#, Persisted),
        (JSON, r#"[{"id": "a1", "variables": {}}]"#, Persisted),
        (JSON, r##"[{"query": "{a}"}, {"Query": "# book\n\u006dutation {b}"}]"##, Mutation),
        (JSON, r#"{"query": "{a}", "query": "fragment F on T {a} mutation B {b}"}"#, Mutation),
        (JSON, r#"{"query": "mutation B($a: ID) {b}",}"#, Mutation),
        ("application/graphql", "{a} subscription {b}", Mutation),
        ("text/plain", "mutation{b}", Mutation),
        (FORM, "a=1&%71uery=%6Dutation+%7Bb%7D", Mutation),
        (FORM, "extensions=%7B%22persistedQuery%22%3A1%7D", Persisted),
    ] {
        let request = Request {
            method: Method::POST,
            headers: typed(content_type),
            body: body.into(),
            ..<_>::default()
        };
        let operation = reader(&[]).request(request.as_ref(), |parsed| parsed.graphql_operation());
        assert_eq!(operation.flatten(), Ok(expected), "{body}");
    }
}

#[test]
fn only_the_layout_of_a_graphql_query_is_left_out() {
    let normal = |text| graphql::normalize(text, &Scratch::default()).unwrap();
    assert_eq!(normal("{a(b:1,c:\"x\"){...d}}"), normal("# note\n{ a(b: 1 c: \"x\") { ... d } }"));
    for (one, other) in [
        ("{a b}", "{ab}"),
        ("{a(b:\"x y\")}", "{a(b:\"x  y\")}"),
        ("{a(b:\"#\") c}", "{a(b:\"#\") d}"),
    ] {
        assert_ne!(normal(one).unwrap(), normal(other).unwrap());
    }
    assert_eq!([normal("New York"), normal("{\"a\": 1}"), normal("{a(b: \"}")], [None, None, None]);
}

#[test]
fn the_canonical_form_is_the_one_that_stored_keys_were_made_from() {
    let canonical = |format, text| {
        let (ignored, unordered) = (["$.id".parse().unwrap()], ["$.set".parse().unwrap()]);
        let bytes = Document::parse(format, text).unwrap().canonical(&ignored, &[], &unordered);
        bytes.unwrap().escape_ascii().to_string()
    };
    assert_eq!(
        canonical(Format::Json, r#"{"set": [2, "a"], "id": 1, "b": null}"#),
        r"@$b\xffaset\xff\xff\na\xff\x0b2\xff\xfe\xff\xfe"
    );
    assert_eq!(
        canonical(Format::Xml, "<a xmlns='u' xmlns:p='v' t='p:x'>y<b/></a>"),
        r"ua\xffu\xff\x0fy\xff5b\xffu\xff\xff>t\xff\x00v\xffp:x\xff\xfe"
    );
}

#[test]
fn documents_have_one_digest_exactly_when_they_mean_the_same() {
    let digest = |text: &str| {
        let format = Format::sniff(text.as_bytes()).unwrap();
        Tree::parse(format, text, Scratch::default()).unwrap().digest(0, &Roles::default()).unwrap()
    };
    for (one, other, is_same) in [
        (r#"{"a": 1, "b": "é"}"#, r#"{"b":"\u00e9","a":1}"#, true),
        ("[1, 2]", "[2, 1]", false),
        ("[1]", r#"["1"]"#, false),
        ("[1]", "[1.0]", false),
        ("[9007199254740992]", "[9007199254740993]", false),
        (r#"{"a": null}"#, "{}", false),
        ("[[]]", "[{}]", false),
        ("<a x='1' y='2'/>", r#"<a y="2" x="1"></a>"#, true),
        ("<a xmlns='u'><b/></a>", "<p:a xmlns:p='u'>\n  <p:b/>\n</p:a>", true),
        ("<a>&lt;</a>", "<a><![CDATA[<]]></a>", true),
        ("<a xmlns='u'/>", "<a xmlns='v'/>", false),
        ("<a xmlns:p='u' t='p:x'/>", "<a xmlns:p='v' t='p:x'/>", false),
        ("<a><b/><c/></a>", "<a><c/><b/></a>", false),
        ("<a>x</a>", "<a> x</a>", false),
        ("<a b='1'/>", "<a><b>1</b></a>", false),
    ] {
        assert_eq!(digest(one) == digest(other), is_same, "{one} and {other}");
    }
}

#[test]
fn a_document_that_parsers_read_differently_has_no_digest() {
    for (format, text) in [
        (Format::Json, r#"{"a": 1, "\u0061": 2}"#),
        (Format::Xml, "<p:a/>"),
        (Format::Xml, "<a xmlns:p='u' xmlns:q='u' p:x='1' q:x='2'/>"),
    ] {
        let tree = Tree::parse(format, text, Scratch::default()).unwrap();
        assert_eq!(tree.digest(0, &Roles::default()), Err(ReadError::Malformed), "{text}");
    }
}

#[test]
fn a_tree_takes_at_most_four_times_its_body_and_no_more_than_the_budget() {
    let json = format!("[{}0]", r#"{"code":1,"net":"80.5","rooms":[2]},"#.repeat(20_000));
    let xml = format!(
        "<r xmlns='{}'>{}</r>",
        "u".repeat(9000),
        r#"<Rate a="1" b="2" c="3"/>"#.repeat(20_000)
    );
    for body in [json, xml] {
        let within = |bytes| Reader::new(&[], Some(&Budget::new(bytes) as &Arc<_>));
        let tree = within(body.len() * 4).reply(&HeaderMap::new(), body.as_bytes()).unwrap();
        assert!(tree.digest(0, &Roles::default()).is_ok());
        assert!(matches!(
            within(body.len()).reply(&HeaderMap::new(), body.as_bytes()),
            Err(ReadError::NoMemory)
        ));
    }
}

#[test]
fn a_mark_of_utf_16_before_plain_text_is_passed_over_at_any_length() {
    for body in [&b"\xfe\xff{\"a\":1}"[..], b"\xfe\xff{\"a\":1} "] {
        let tree = Reader::default().reply(&http::HeaderMap::new(), body).unwrap();
        assert_eq!(tree.texts(&"$.a".parse().unwrap()).unwrap(), ["1"]);
    }
}
