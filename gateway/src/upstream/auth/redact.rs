//! Blanking the gateway's credentials where a reply repeats them.
//!
//! Each byte becomes a `*`, so lengths stay true and JSON and XML stay well-formed.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode};
use memchr::memmem;

use super::escape_for_url;

/// Anything shorter may stand in a sound reply by chance, and blanking it would damage that reply.
const MIN_IN_SUCCESS: usize = 12;
const MIN_IN_ERROR: usize = 4;

/// The credentials of one attempt, as a reply might spell them.
#[derive(Default)]
pub(super) struct Secrets {
    secrets: Vec<String>,
    /// An API key. A success may need it in its links, so only errors lose it.
    account: Option<String>,
    /// The request is in UTF-16, so the reply may be too.
    pub is_utf_16: bool,
}

/// Blanks secrets in one reply, also where one spans two pieces of the body.
pub(in crate::upstream) struct Redactor {
    secrets: Vec<String>,
    /// The end of the last piece, which may be the start of a secret.
    held: Vec<u8>,
}

impl Secrets {
    /// Adds a secret, and the usual ways to escape it in JSON, XML and URLs.
    pub fn add(&mut self, secret: &str) {
        self.secrets.push(secret.to_owned());
        let in_url = escape_for_url(secret);
        if in_url == secret {
            return;
        }
        let in_json = secret.replace('\\', r"\\").replace('"', r#"\""#);
        let in_xml = secret.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        for spelling in [
            // PHP, .NET and Gson each escape one more of Base64's characters.
            in_json.replace('/', r"\/"),
            in_json.replace('+', r"\u002B"),
            in_json.replace('=', r"\u003d"),
            in_xml.replace('"', "&quot;").replace('\'', "&apos;"),
            in_json,
            in_xml,
            in_url,
        ] {
            if !self.secrets.contains(&spelling) {
                self.secrets.push(spelling);
            }
        }
    }

    pub fn add_account(&mut self, key: &str) {
        self.account = Some(key.to_owned());
    }

    pub fn redactor(&self, status: StatusCode) -> Redactor {
        let is_error = status.as_u16() >= 400;
        let least = if is_error { MIN_IN_ERROR } else { MIN_IN_SUCCESS };
        let all = self.secrets.iter().chain(self.account.iter().filter(|_| is_error));
        let sought = all.filter(|secret| secret.len() >= least);
        // In either byte order, ASCII has a zero byte between any two characters.
        let widen = |secret: &String| secret.chars().flat_map(|it| ['\0', it]).skip(1).collect();
        let wide = sought.clone().filter(|_| self.is_utf_16).map(widen);
        Redactor { secrets: sought.cloned().chain(wide).collect(), held: Vec::new() }
    }
}

impl Redactor {
    pub fn finds_secret(&self, text: &[u8]) -> bool {
        self.secrets.iter().any(|secret| memmem::find(text, secret.as_bytes()).is_some())
    }

    fn blank(&self, text: Bytes) -> Bytes {
        let mut copy = None;
        for secret in &self.secrets {
            for at in memmem::find_iter(&text, secret) {
                let found = &mut copy.get_or_insert_with(|| text.to_vec())[at..][..secret.len()];
                found.iter_mut().filter(|byte| **byte != 0).for_each(|byte| *byte = b'*');
            }
        }
        copy.map_or(text, Bytes::from)
    }

    pub fn blank_headers(&self, headers: &mut HeaderMap) {
        for value in headers.values_mut().filter(|value| self.finds_secret(value.as_bytes())) {
            let blanked = self.blank(Bytes::copy_from_slice(value.as_bytes()));
            *value = HeaderValue::from_maybe_shared(blanked).unwrap_or(HeaderValue::from(0));
        }
    }

    /// What may be passed on, now that `piece` has come. That may be nothing yet.
    pub fn blank_piece(&mut self, piece: Bytes, is_last: bool) -> Bytes {
        let mut text = self.blank(match self.held.is_empty() {
            true => piece,
            false => [&self.held[..], &piece].concat().into(),
        });
        let begun = |secret: &String| {
            let mut lengths = (1..secret.len().min(text.len() + 1)).rev();
            lengths.find(|length| text.ends_with(&secret.as_bytes()[..*length]))
        };
        let unsure = self.secrets.iter().filter_map(begun).max().filter(|_| !is_last);
        self.held = text.split_off(text.len() - unsure.unwrap_or(0)).to_vec();
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_blanked_wherever_the_body_is_cut() {
        let mut secrets = Secrets::default();
        secrets.add("abab/cdcdcdcd");
        let body = br"ab abab/cdcdcdcd, ababab\/cdcdcdcd abab";
        for size in 1..=body.len() {
            let mut redactor = secrets.redactor(StatusCode::OK);
            let mut out = Vec::new();
            for piece in body.chunks(size) {
                out.extend(redactor.blank_piece(Bytes::from_static(piece), false));
            }
            out.extend(redactor.blank_piece(Bytes::new(), true));
            assert_eq!(out, b"ab *************, ab************** abab", "{size}");
        }
    }

    #[test]
    fn a_secret_is_blanked_however_it_is_escaped() {
        let mut secrets = Secrets::default();
        secrets.add(r#"a"b&c/d+e="#);
        for spelling in [
            r#"a\"b&c/d+e="#,
            r#"a\"b&c\/d+e="#,
            r#"a\"b&c/d\u002Be="#,
            r#"a\"b&c/d+e\u003d"#,
            r#"a"b&amp;c/d+e="#,
            "a&quot;b&amp;c/d+e=",
            "a%22b%26c%2Fd%2Be%3D",
        ] {
            let blanked = secrets.redactor(StatusCode::BAD_REQUEST).blank(spelling.into());
            assert_eq!(blanked, "*".repeat(spelling.len()));
        }
    }
}
