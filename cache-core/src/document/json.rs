//! JSON (RFC 8259). Serde's parser would round numbers, merge repeated members and forget places.

use std::borrow::Cow;

use super::{Kind, MAX_DEPTH, MAX_NODES, Node};

pub(super) fn parse(source: &str) -> Option<Vec<Node<'_>>> {
    let nodes = Vec::with_capacity((source.len() / 6).min(4096));
    let mut parser = Parser { source, at: 0, nodes };
    parser.value(Cow::Borrowed(""), 0)?;
    parser.peek().is_none().then_some(parser.nodes)
}

struct Parser<'a> {
    source: &'a str,
    at: usize,
    nodes: Vec<Node<'a>>,
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a [u8] {
        self.source.as_bytes().get(self.at..).unwrap_or_default()
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> Option<u8> {
        loop {
            match self.source.as_bytes().get(self.at) {
                Some(b' ' | b'\t' | b'\n' | b'\r') => self.at += 1,
                next => return next.copied(),
            }
        }
    }

    fn take(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    /// Inlined, so that only a value with parts costs a call.
    #[inline(always)]
    fn value(&mut self, name: Cow<'a, str>, depth: usize) -> Option<()> {
        let first = self.peek().filter(|_| depth < MAX_DEPTH && self.nodes.len() < MAX_NODES)?;
        let (index, start) = (self.nodes.len(), self.at);
        let (kind, text) = match first {
            b'{' => (Kind::Object, Cow::Borrowed("")),
            b'[' => (Kind::Array, Cow::Borrowed("")),
            b'"' => (Kind::String, self.string()?),
            _ => match self.literal()? {
                "null" => (Kind::Null, Cow::Borrowed("")),
                literal => (Kind::Literal, literal.into()),
            },
        };
        let (span, end) = (start..self.at, index + 1);
        self.nodes.push(Node { kind, name, context: String::new(), text, span, end });
        if matches!(kind, Kind::Object | Kind::Array) {
            self.parts(if kind == Kind::Object { b'}' } else { b']' }, depth)?;
            (self.nodes[index].span.end, self.nodes[index].end) = (self.at, self.nodes.len());
        }
        Some(())
    }

    fn parts(&mut self, close: u8, depth: usize) -> Option<()> {
        self.at += 1;
        if self.take(close) {
            return Some(());
        }
        loop {
            let mut name = Cow::Borrowed("");
            if close == b'}' {
                self.peek().filter(|byte| *byte == b'"')?;
                name = self.string().filter(|_| self.take(b':'))?;
            }
            self.value(name, depth + 1)?;
            if !self.take(b',') {
                return self.take(close).then_some(());
            }
        }
    }

    #[inline(always)]
    fn string(&mut self) -> Option<Cow<'a, str>> {
        let (start, mut escaped) = (self.at, false);
        self.at += 1;
        loop {
            self.at += self.rest().iter().position(|&b| b == b'"' || b == b'\\' || b < b' ')?;
            match self.rest()[0] {
                b'\\' => (escaped, self.at) = (true, self.at + 2),
                b'"' => break,
                _ => return None,
            }
        }
        self.at += 1;
        if escaped {
            serde_json::from_str::<String>(&self.source[start..self.at]).ok().map(Cow::Owned)
        } else {
            Some(self.source[start + 1..self.at - 1].into())
        }
    }

    #[inline(always)]
    fn literal(&mut self) -> Option<&'a str> {
        let start = self.at;
        self.at += self.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.at - start;
        let part = |b: &&u8| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'+' | b'.');
        self.at += self.rest().iter().take_while(part).count();
        let word = &self.source[start..self.at];
        let is_plain =
            digits == word.len() && (digits == 1 || digits > 1 && !word.starts_with('0'));
        (is_plain
            || matches!(word, "true" | "false" | "null")
            || serde_json::from_str::<serde::de::IgnoredAny>(word).is_ok())
        .then_some(word)
    }
}
