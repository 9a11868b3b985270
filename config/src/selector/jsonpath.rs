//! The syntax tree of a JSONPath query (RFC 9535 §2).
//!
//! `serde_json_path` decides what is valid, but keeps its tree private and runs only on a
//! `serde_json::Value`, which would mean parsing each body a second time.

use serde_json::Value;

use super::Step;
use crate::Pattern;

/// Filters and parentheses within each other. The library's parser takes time exponential in this.
const MAX_NESTING: usize = 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    /// It starts at the root (`$`), and not at the node that a filter is testing (`@`).
    pub is_absolute: bool,
    pub segments: Vec<Segment>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Segment {
    pub descendant: bool,
    pub picks: Vec<Pick>,
}

/// What the RFC calls a selector: a way to pick some of a node's children.
#[derive(Clone, Debug, PartialEq)]
pub enum Pick {
    Name(String),
    Wildcard,
    Index(i64),
    Slice { start: Option<i64>, end: Option<i64>, step: i64 },
    Filter(Test),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    Any(Vec<Test>),
    All(Vec<Test>),
    Not(Box<Test>),
    Exists(Query),
    Equal(Operand, Operand),
    Less(Operand, Operand),
    /// `match` if `whole`, and otherwise `search`. A pattern that is written out is `compiled`.
    Matches {
        text: Operand,
        pattern: Operand,
        whole: bool,
        compiled: Option<Pattern>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Operand {
    Literal(Value),
    /// The node that a query finds, if it finds exactly one.
    Value(Query),
    Length(Box<Operand>),
    Count(Query),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Invalid {
    #[error("it is nested too deeply")]
    TooDeep,
    #[error("it cannot be read from position {0}")]
    At(usize),
}

/// The regular expression for `match` if `whole`, or for `search`. `None` if it is not valid.
pub fn compile(pattern: &str, whole: bool) -> Option<Pattern> {
    let source = if whole { format!("(?R)^(?:{pattern})$") } else { format!("(?R){pattern}") };
    regex::RegexBuilder::new(&source).size_limit(1 << 20).build().ok().map(Pattern)
}

impl Query {
    pub(super) fn plain_steps(&self, source: &str) -> Option<Vec<Step>> {
        let step = |Segment { descendant, picks }: &Segment| match &picks[..] {
            [Pick::Wildcard] => Some(Step { descendant: *descendant, name: None }),
            [Pick::Name(name)] => Some(Step { descendant: *descendant, name: Some(name.clone()) }),
            _ => None,
        };
        let has_quoted_names = source.contains(['\'', '"']);
        self.segments.iter().map(step).collect::<Option<_>>().filter(|_| !has_quoted_names)
    }
}

pub(super) fn parse(source: &str) -> Result<Query, Invalid> {
    if nesting(source) > MAX_NESTING {
        return Err(Invalid::TooDeep);
    }
    let mut parser = Parser { rest: source };
    let query = parser.query().filter(|_| parser.rest.is_empty());
    query.ok_or(Invalid::At(source.len() - parser.rest.len()))
}

/// How deep brackets and parentheses nest outside of strings.
fn nesting(source: &str) -> usize {
    let (mut depth, mut deepest, mut quote, mut escaped) = (0_usize, 0, None, false);
    for c in source.chars() {
        match (quote, c) {
            (Some(open), _) if c == open && !escaped => quote = None,
            (None, '\'' | '"') => quote = Some(c),
            (None, '[' | '(') => depth += 1,
            (None, ']' | ')') => depth = depth.saturating_sub(1),
            _ => {}
        }
        (deepest, escaped) = (deepest.max(depth), c == '\\' && !escaped);
    }
    deepest
}

struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    /// Takes `token` and the white space before it, if it is next.
    fn take(&mut self, token: &str) -> bool {
        self.rest.trim_start().strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, token: &str) -> Option<()> {
        self.take(token).then_some(())
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let taken;
        let length = self.rest.find(|c| !belongs(c)).unwrap_or(self.rest.len());
        (taken, self.rest) = self.rest.split_at(length);
        taken
    }

    fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_start();
        self.rest.chars().next()
    }

    fn list<T>(&mut self, separator: &str, item: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take(separator) {
            items.push(item(self)?);
        }
        Some(items)
    }

    fn query(&mut self) -> Option<Query> {
        let is_absolute = self.take("$");
        (is_absolute || self.take("@")).then_some(())?;
        let mut segments = Vec::new();
        loop {
            let descendant = self.take("..");
            let picks = if self.take("[") {
                self.list(",", Self::pick).filter(|_| self.take("]"))?
            } else if !descendant && !self.take(".") {
                return Some(Query { is_absolute, segments });
            } else if self.take("*") {
                vec![Pick::Wildcard]
            } else {
                let name = self.take_while(|c| c.is_alphanumeric() || c == '_' || !c.is_ascii());
                vec![Pick::Name(name.to_owned())]
            };
            segments.push(Segment { descendant, picks });
        }
    }

    fn pick(&mut self) -> Option<Pick> {
        if self.take("*") {
            return Some(Pick::Wildcard);
        } else if self.take("?") {
            return self.any().map(Pick::Filter);
        } else if matches!(self.peek()?, '\'' | '"') {
            return self.string().map(Pick::Name);
        }
        let start = self.integer();
        if !self.take(":") {
            return start.map(Pick::Index);
        }
        let end = self.integer();
        let step = self.take(":").then(|| self.integer()).flatten();
        Some(Pick::Slice { start, end, step: step.unwrap_or(1) })
    }

    fn integer(&mut self) -> Option<i64> {
        self.peek()?;
        self.take_while(|c| c.is_ascii_digit() || c == '-').parse().ok()
    }

    /// The escapes are JSON's, so the text is respelled as a JSON string and read as one.
    fn string(&mut self) -> Option<String> {
        let mut chars = self.rest.chars();
        let (quote, mut json) = (chars.next()?, String::from('"'));
        loop {
            match chars.next()? {
                c if c == quote => break,
                '"' => json.push_str("\\\""),
                '\\' => match chars.next()? {
                    '\'' => json.push('\''),
                    escaped => json.extend(['\\', escaped]),
                },
                c => json.push(c),
            }
        }
        self.rest = chars.as_str();
        serde_json::from_str(&(json + "\"")).ok()
    }

    fn any(&mut self) -> Option<Test> {
        self.list("||", |parser| parser.list("&&", Self::test).map(Test::All)).map(Test::Any)
    }

    fn test(&mut self) -> Option<Test> {
        if self.take("!") {
            // One `!` at most, so a run of them cannot deepen the recursion.
            return Some(Test::Not(Box::new(self.positive_test()?)));
        }
        self.positive_test()
    }

    fn positive_test(&mut self) -> Option<Test> {
        if self.take("(") {
            return self.any().filter(|_| self.take(")"));
        }
        let whole = self.take("match(");
        if whole || self.take("search(") {
            let [text, pattern] = self.list(",", Self::operand)?.try_into().ok()?;
            let compiled = match &pattern {
                Operand::Literal(Value::String(pattern)) => compile(pattern, whole),
                _ => None,
            };
            return self.expect(")").map(|()| Test::Matches { text, pattern, whole, compiled });
        }
        let left = self.operand()?;
        let signs = ["==", "!=", "<=", ">=", "<", ">"];
        let Some(sign) = signs.into_iter().find(|sign| self.take(sign)) else {
            return if let Operand::Value(query) = left { Some(Test::Exists(query)) } else { None };
        };
        let right = self.operand()?;
        let (low, high) = if sign.starts_with('>') { (right, left) } else { (left, right) };
        Some(match sign {
            "==" => Test::Equal(low, high),
            "!=" => Test::Not(Box::new(Test::Equal(low, high))),
            "<" | ">" => Test::Less(low, high),
            _ => Test::Any(vec![Test::Less(low.clone(), high.clone()), Test::Equal(low, high)]),
        })
    }

    fn operand(&mut self) -> Option<Operand> {
        let call = if self.take("length(") {
            Operand::Length(Box::new(self.operand()?))
        } else if self.take("count(") {
            Operand::Count(self.query()?)
        } else if self.take("value(") {
            Operand::Value(self.query()?)
        } else {
            return match self.peek()? {
                '$' | '@' => self.query().map(Operand::Value),
                '\'' | '"' => self.string().map(|text| Operand::Literal(text.into())),
                _ => {
                    let word = self.take_while(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
                    serde_json::from_str(word).ok().map(Operand::Literal)
                }
            };
        };
        self.expect(")").map(|()| call)
    }
}
