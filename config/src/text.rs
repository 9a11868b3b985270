//! Files as editors save them.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub(crate) fn read_file(file: &Path) -> Result<String, String> {
    decode_text(&std::fs::read(file).map_err(|error| format!("cannot be read: {error}"))?)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    match text.find(['\u{fffd}', '\0']).filter(|_| malformed || text.contains('\0')) {
        None => Ok(without_fence(&text)),
        Some(at) => Err(format!(
            "line {} is not valid {}; save the file as UTF-8",
            text[..at].matches('\n').count() + 1,
            encoding.name()
        )),
    }
}

/// Blanks the lines of a Markdown fence that was pasted along, which keeps the others' numbers.
fn without_fence(text: &str) -> String {
    let inner =
        text.trim().strip_prefix("```").and_then(|rest| rest.strip_suffix("```")?.split_once('\n'));
    let leading = &text[..text.len() - text.trim_start().len()];
    inner.map_or_else(|| text.to_owned(), |(_, inner)| format!("{leading}\n{inner}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_utf_16_decode_and_a_code_page_is_named_by_line() {
        for bytes in [&b"\xef\xbb\xbfa:"[..], b"\xff\xfea\0:\0", b"a\0:\0", b"\0a\0:"] {
            assert_eq!(decode_text(bytes).unwrap(), "a:");
        }
        assert_eq!(decode_text(b"```yaml\na:\n```\n").unwrap(), "\na:\n");
        assert!(decode_text(b"a:\n# caf\xe9").unwrap_err().starts_with("line 2"));
    }
}
