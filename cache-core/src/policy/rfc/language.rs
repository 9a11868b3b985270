//! `Accept-Language` by its meaning (RFC 9110 §12.5.4).

use std::cmp::Reverse;

/// A weight in thousandths.
const FULL_WEIGHT: u16 = 1000;

/// One spelling for all values that ask for the same languages with the same weights. `value` is
/// the header's lines, joined by commas.
///
/// Letter case, white space, empty items and the spelling of a weight do not count, nor does the
/// order of languages whose weights differ. Languages of equal weight keep their order, because
/// most servers take the first of them. A malformed value only loses its case and white space.
pub fn normalize_accept_language(value: &[u8]) -> Vec<u8> {
    let mut plain = value.to_ascii_lowercase();
    plain.retain(|byte| !byte.is_ascii_whitespace());
    let ranges = str::from_utf8(&plain).ok().and_then(|text| {
        text.split(',').filter(|item| !item.is_empty()).map(weighted).collect::<Option<Vec<_>>>()
    });
    let Some(mut ranges) = ranges else { return plain };
    ranges.sort_by_key(|(_, weight)| Reverse(*weight));
    let spelled = ranges.into_iter().map(|(range, weight)| match weight {
        FULL_WEIGHT => range.to_owned(),
        _ => format!("{range};q={}", f64::from(weight) / f64::from(FULL_WEIGHT)),
    });
    spelled.collect::<Vec<_>>().join(",").into()
}

/// A language range and its weight (RFC 9110 §12.4.2).
fn weighted(item: &str) -> Option<(&str, u16)> {
    let Some((range, parameter)) = item.split_once(';') else { return Some((item, FULL_WEIGHT)) };
    let number = parameter.strip_prefix("q=")?;
    let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
    let is_sound = matches!(whole, "0" | "1") && decimals.len() <= 3;
    let weight = format!("{whole}{decimals:0<3}").parse().ok();
    Some((range, weight.filter(|weight| is_sound && *weight <= FULL_WEIGHT)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_of_one_meaning_get_one_spelling() {
        for (value, normal) in [
            ("en-GB, DE", "en-gb,de"),
            ("de, en-GB", "de,en-gb"),
            ("fr;q=0.50, ,de ; Q=1.0,en;q=0.9", "de,en;q=0.9,fr;q=0.5"),
            ("*;q=0.000,en;q=0.001", "en;q=0.001,*;q=0"),
            ("fr;q=0.5, DE;q=2", "fr;q=0.5,de;q=2"),
            ("fr;q=0.5, de;q=0.9999", "fr;q=0.5,de;q=0.9999"),
            ("", ""),
        ] {
            assert_eq!(normalize_accept_language(value.as_bytes()), normal.as_bytes(), "{value}");
            assert_eq!(normalize_accept_language(normal.as_bytes()), normal.as_bytes());
        }
    }
}
