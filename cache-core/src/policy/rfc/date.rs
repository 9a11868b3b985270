//! Dates in headers (RFC 9110 §5.6.7).

use std::time::SystemTime;

use http::{HeaderMap, HeaderName};

use crate::runtime::clock::Timestamp;

const WEEKDAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

/// The header's date, in any of the three forms and any letter case (RFC 9111 §4.2).
pub(super) fn date(headers: &HeaderMap, name: HeaderName) -> Option<Timestamp> {
    let text = headers.get(name)?.to_str().ok()?;
    httpdate::parse_http_date(text).ok().or_else(|| parse_loosely(text)).map(Timestamp::from)
}

/// Respells the date in the preferred form, for `httpdate`. That insists on the usual capitals and
/// on the right day of the week, which says nothing that the date does not.
fn parse_loosely(text: &str) -> Option<SystemTime> {
    let text = text.to_ascii_uppercase();
    let words: Vec<_> = text.split([' ', ',', '-']).filter(|word| !word.is_empty()).collect();
    let (day, month, year, time) = match words[..] {
        [_, day, month, year, time, "GMT"] if year.len() == 4 => (day, month, year.into(), time),
        [_, day, month, year, time, "GMT"] if year.len() == 2 && text.contains('-') => {
            (day, month, format!("{}{year}", if year < "70" { 20 } else { 19 }), time)
        }
        [_, month, day, time, year] => (day, month, year.into(), time),
        _ => return None,
    };
    let (initial, rest) = month.split_at_checked(1)?;
    let date = format!("{day:0>2} {initial}{} {year} {time} GMT", rest.to_ascii_lowercase());
    WEEKDAYS
        .iter()
        .find_map(|weekday| httpdate::parse_http_date(&format!("{weekday}, {date}")).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_three_forms_are_read_in_any_case_and_nothing_else_is() {
        let expected = httpdate::parse_http_date("Mon, 08 Aug 2050 02:01:18 GMT").ok();
        assert!(expected.is_some());
        for form in [
            "Mon, 08 Aug 2050 02:01:18 GMT",
            "Monday, 08-Aug-50 02:01:18 GMT",
            "Mon Aug  8 02:01:18 2050",
            "Thu Aug  8 02:01:18 2050",
        ] {
            for text in [form.to_owned(), form.to_uppercase(), form.to_lowercase()] {
                assert_eq!(parse_loosely(&text), expected, "{text}");
            }
        }
        for text in [
            "0",
            "Mon, 08 Aug 2050 02:01:18 CET",
            "Mon, 08 Aug 50 02:01:18 GMT",
            "Mon, 32 Aug 2050 02:01:18 GMT",
            "Mon, 08 Aug 2050 2:01:18 GMT",
        ] {
            assert_eq!(parse_loosely(text), None, "{text}");
        }
    }
}
