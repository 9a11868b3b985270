//! The subset of XPath that selectors may use. Names are local: a prefix is read and left out.

use super::Step;

/// A path through XML elements, which may end at an attribute.
#[derive(Clone, Debug, PartialEq)]
pub struct XmlPath {
    pub(super) source: String,
    /// The steps through elements.
    pub steps: Vec<Step>,
    /// For each of `steps`, what an element must have to pass it.
    pub predicates: Vec<Vec<Predicate>>,
    /// The final `@attribute`.
    pub attribute: Option<Step>,
}

/// `[@name='value']` or `[child='value']`. Without a value, it is enough that there is one.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Predicate {
    /// Whether it is about an attribute, and not a child element.
    pub is_attribute: bool,
    /// The name of that attribute or child.
    pub step: Step,
    /// The text that it must have.
    pub value: Option<String>,
}

impl XmlPath {
    pub(super) fn parse(source: &str) -> Option<Self> {
        let (steps, predicates) = (Vec::new(), Vec::new());
        let mut path = Self { source: source.to_owned(), steps, predicates, attribute: None };
        let mut rest = source;
        while !rest.is_empty() {
            rest = rest.strip_prefix('/').filter(|_| path.attribute.is_none())?;
            let descendant = rest.starts_with('/');
            rest = &rest[usize::from(descendant)..];
            let name;
            (name, rest) = rest.split_at(rest.find(['/', '[']).unwrap_or(rest.len()));
            match step(descendant, name)? {
                (step, true) => path.attribute = Some(step),
                (step, false) => {
                    path.steps.push(step);
                    path.predicates.push(take_predicates(&mut rest)?);
                }
            }
        }
        Some(path)
    }
}

/// The step, and whether it names an attribute.
fn step(descendant: bool, name: &str) -> Option<(Step, bool)> {
    let qualified = name.strip_prefix('@').unwrap_or(name);
    let local = qualified.split_once(':').map_or(qualified, |(_, local)| local);
    let step = Step::parse(descendant, local, "_-.").filter(|_| !local.starts_with('.'))?;
    Some((step, name.starts_with('@')))
}

fn take_predicates(rest: &mut &str) -> Option<Vec<Predicate>> {
    let mut predicates = Vec::new();
    while let Some(inside) = rest.strip_prefix('[') {
        let (name, mut after) = inside.split_at(inside.find(['=', ']'])?);
        // `[1]` is a position in XPath, and must not be taken for a child's name.
        let name = Some(name.trim()).filter(|name| !name.starts_with(char::is_numeric))?;
        let (step, is_attribute) = step(false, name)?;
        let mut value = None;
        if let Some(quoted) = after.strip_prefix('=').map(str::trim_start) {
            let quote = quoted.chars().next().filter(|quote| matches!(quote, '\'' | '"'))?;
            let (text, tail) = quoted[1..].split_once(quote)?;
            (value, after) = (Some(text.to_owned()), tail.trim_start());
        }
        *rest = after.strip_prefix(']')?;
        predicates.push(Predicate { is_attribute, step, value });
    }
    Some(predicates)
}
