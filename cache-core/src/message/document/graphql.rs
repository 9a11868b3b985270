//! GraphQL: what a request asks for, however it is sent, and one spelling for each query.

use std::sync::LazyLock;

use regex::bytes::Regex;

use super::reader::{ParsedRequest, Shape};
use super::tree::{NodeId, Tree};
use super::{Format, Kind, ReadError};
use crate::message::request::RequestRef;
use crate::message::url;
use crate::runtime::scratch::Scratch;

/// What a request holds, from the safest to cache to the least safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Operation {
    /// It is not GraphQL.
    None,
    Query,
    /// Only the hash or id of an operation that the server knows, which may be a mutation.
    Persisted,
    /// A mutation or a subscription.
    Mutation,
}

/// The fields that carry an operation, in JSON, a form or a URL.
const TEXT: [&str; 3] = ["query", "mutation", "document"];
const IDS: [&str; 5] = ["documentId", "doc_id", "queryId", "operationId", "id"];
const COMPANIONS: [&str; 3] = ["variables", "operationName", "extensions"];

/// A pattern for white space, commas, byte-order marks and comments, which mean nothing.
const IGNORED: &str = r"(?:[\s,]|\xEF\xBB\xBF|#[^\n\r]*)*";

/// Servers written in Go or .NET take a member's name in any letter case.
fn is_one_of(names: &[&str], name: &str) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("a valid constant")
}

/// False if the request surely is not GraphQL. It costs one quick pass over the bytes.
pub(crate) fn may_be_graphql(request: RequestRef<'_>) -> bool {
    static HINT: LazyLock<Regex> =
        LazyLock::new(|| regex(r"(?i-u)query|document|doc_id|variables|operationName"));
    let content_type = super::content_type(request.headers);
    request.target.query.is_some_and(|query| HINT.is_match(query.as_bytes()))
        || content_type.contains("graphql")
        || request.parsing_work() > request.body.len()
        || HINT.is_match(request.body)
}

impl Operation {
    /// In doubt it says mutation: a field of that name after a `}` is taken for one.
    fn of_text(text: &[u8]) -> Self {
        static MUTATION: LazyLock<Regex> = LazyLock::new(|| {
            regex(&format!(r"(?-u)(?:^|\}}){IGNORED}(?:mutation|subscription)\b"))
        });
        match () {
            () if !text.contains(&b'{') => Self::None,
            () if MUTATION.is_match(text) => Self::Mutation,
            () if is_operation(text) => Self::Query,
            () => Self::None,
        }
    }

    /// For a body that cannot be parsed here, and that a laxer server may still read.
    fn of_unparsed(body: &[u8]) -> Self {
        static ANYWHERE: LazyLock<Regex> = LazyLock::new(|| {
            regex(
                r"(?-u)(?:mutation|subscription)(?:\s|\\[nrt]|\+|%20|%0[aA])*\w*(?:\s|\+|%20)*(?:[({@]|%7[bB]|%28)",
            )
        });
        static PERSISTED: LazyLock<Regex> = LazyLock::new(|| regex("persistedQuery"));
        match Self::of_text(body) {
            _ if ANYWHERE.is_match(body) => Self::Mutation,
            Self::None if PERSISTED.is_match(body) => Self::Persisted,
            operation => operation,
        }
    }

    /// The operation in the parameters of a URL or a form.
    pub fn of_parameters(query: &str) -> Self {
        let mut fields = Fields::default();
        for parameter in url::parameters(query) {
            fields.add(&parameter.decoded_name(), || parameter.decoded_value());
        }
        fields.operation()
    }

    /// One operation, or a batch of them.
    fn of_json(tree: &Tree<'_>, root: NodeId) -> Self {
        let of_object = |object: NodeId| {
            let mut fields = Fields::default();
            for member in tree.children(object).filter(|_| tree.kind(object) == Kind::Object) {
                fields.add(&tree.name(member), || match tree.kind(member) {
                    Kind::Object => tree.spelling(member).into(),
                    _ => tree.text(member),
                });
            }
            fields.operation()
        };
        // Some servers take a batch as a member, and others wrap the one operation.
        let items =
            |parent| tree.children(parent).filter(move |_| tree.kind(parent) == Kind::Array);
        let nested = tree.children(root).flat_map(|child| [child].into_iter().chain(items(child)));
        let nested = nested.map(|id| match of_object(id) {
            Self::Persisted if tree.kind(root) == Kind::Object => Self::None,
            operation => operation,
        });
        nested.fold(of_object(root), Ord::max)
    }
}

/// What the fields of one request object have shown so far.
#[derive(Default)]
struct Fields {
    written: Option<Operation>,
    has_hash: bool,
    has_id: bool,
    has_companion: bool,
}

impl Fields {
    fn add<'a>(&mut self, name: &str, value: impl FnOnce() -> std::borrow::Cow<'a, str>) {
        if is_one_of(&TEXT, name) {
            self.written = self.written.max(Some(Operation::of_text(value().as_bytes())));
        } else if name.eq_ignore_ascii_case("operations") {
            self.written = self.written.max(Some(of_json_text(value().as_bytes())));
        } else if is_one_of(&IDS, name) {
            self.has_id = true;
            self.has_hash |= name == "doc_id" || name != "id" && value().starts_with("sha256:");
        } else if is_one_of(&COMPANIONS, name) {
            let is_extensions = name.eq_ignore_ascii_case("extensions");
            self.has_companion |= !is_extensions;
            self.has_hash |= is_extensions && value().contains("persistedQuery");
        } else {
            self.has_hash |= name.starts_with("extensions[persistedQuery]");
        }
    }

    fn operation(self) -> Operation {
        match self.written.unwrap_or(Operation::None) {
            Operation::None if self.has_hash || self.has_id && self.has_companion => {
                Operation::Persisted
            }
            operation => operation,
        }
    }
}

/// The `operations` field of a file upload, which holds a whole JSON request. It is not parsed,
/// since it could hold another such field.
fn of_json_text(text: &[u8]) -> Operation {
    static QUERY: LazyLock<Regex> = LazyLock::new(|| regex(r#"(?i-u)"query"\s*:"#));
    static ESCAPED_LETTER: LazyLock<Regex> = LazyLock::new(|| regex(r"\\u00[67]"));
    match Operation::of_unparsed(text) {
        _ if ESCAPED_LETTER.is_match(text) => Operation::Mutation,
        Operation::None if QUERY.is_match(text) => Operation::Query,
        operation => operation,
    }
}

impl ParsedRequest<'_> {
    /// The least safe operation in the body, or in a document embedded anywhere in the request.
    pub fn graphql_operation(&self) -> Operation {
        let tree = &self.tree;
        let embedded = tree.sources.iter().filter(|source| source.is_graphql);
        let embedded = embedded.map(|source| Operation::of_text(source.text.as_bytes()));
        let in_json = tree.roots(Format::Json).map(|root| Operation::of_json(tree, root));
        let in_body = match &self.shape {
            Shape::Document { is_also_form: false, .. } => Operation::None,
            Shape::Document { .. } | Shape::Form(..) => {
                Operation::of_parameters(&String::from_utf8_lossy(self.body))
            }
            Shape::Multipart(multipart, _) => {
                let mut fields = Fields::default();
                for part in &multipart.parts {
                    let value = || String::from_utf8_lossy(part.content);
                    fields.add(part.name().unwrap_or_default(), value);
                }
                fields.operation()
            }
            Shape::Other | Shape::Malformed => {
                let narrow = || self.body.iter().copied().filter(|b| *b != 0).collect::<Vec<_>>();
                // NUL bytes are those of UTF-16.
                let is_wide = self.body.iter().take(4).any(|byte| *byte == 0);
                if is_wide {
                    Operation::of_unparsed(&narrow())
                } else {
                    Operation::of_unparsed(self.body)
                }
            }
        };
        embedded.chain(in_json).fold(in_body, Ord::max)
    }
}

/// The tokens of a GraphQL document with one space between them, and so without comments, commas
/// and layout. `None` if `text` is no such document.
pub(super) fn normalize(text: &str, scratch: &Scratch) -> Result<Option<String>, ReadError> {
    if !is_operation(text.as_bytes()) {
        return Ok(None);
    }
    scratch.take(text.len() * 2)?;
    let (mut normal, mut rest) = (String::with_capacity(text.len() * 2), text);
    loop {
        rest = rest.trim_start_matches([' ', '\t', '\n', '\r', ',', '\u{feff}']);
        if rest.starts_with('#') {
            rest = &rest[rest.find(['\n', '\r']).unwrap_or(rest.len())..];
        } else if let Some(length) = token_length(rest.as_bytes()) {
            normal.extend([&rest[..length], " "]);
            rest = &rest[length..];
        } else {
            return Ok((rest.is_empty() && normal.ends_with("} ")).then_some(normal));
        }
    }
}

/// Whether `text` starts as a GraphQL document does.
fn is_operation(text: &[u8]) -> bool {
    static START: LazyLock<Regex> = LazyLock::new(|| {
        regex(&format!(
            r"(?-u)^{IGNORED}(?:(?:query|fragment|mutation|subscription)\b|\{{{IGNORED}[A-Za-z_.])"
        ))
    });
    START.is_match(text)
}

/// GraphQL §2.1. `None` at the end, or at something that is no token.
fn token_length(text: &[u8]) -> Option<usize> {
    let run = |more: &[u8]| {
        text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || more.contains(byte)).count()
    };
    let quoted = |quote: &[u8], escape: &[u8], escape_length: usize| {
        let mut at = quote.len();
        while !text.get(at..)?.starts_with(quote) {
            at += if text[at..].starts_with(escape) { escape_length } else { 1 };
        }
        Some(at + quote.len())
    };
    match text {
        [b'"', b'"', b'"', ..] => quoted(b"\"\"\"", b"\\\"\"\"", 4),
        [b'"', ..] => quoted(b"\"", b"\\", 2),
        [b'.', b'.', b'.', ..] => Some(3),
        [b'-' | b'0'..=b'9', ..] => Some(run(b"_.+-")),
        [first, ..] if b"!$&():=@[]{|}".contains(first) => Some(1),
        _ => Some(run(b"_")).filter(|length| *length > 0),
    }
}
