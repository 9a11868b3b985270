//! Blanking the gateway's credentials where a reply repeats them.
//!
//! Each byte becomes a `*`, so lengths stay true and JSON and XML stay well-formed.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode};
use memchr::memmem;

/// Anything shorter may stand in a sound reply by chance, and blanking it would damage that reply.
const MIN_IN_SUCCESS: usize = 12;
const MIN_IN_ERROR: usize = 4;

/// What one attempt has told the supplier, or could be worked out from.
#[derive(Default)]
pub(super) struct Secrets {
    secrets: Vec<String>,
    /// An API key. A success may need it in its links, so only errors lose it.
    account: Option<String>,
}

/// Blanks secrets in one reply, also where one spans two pieces of the body.
pub(in crate::upstream) struct Redactor {
    secrets: Vec<String>,
    /// The end of the last piece, which may be the start of a secret.
    held: Vec<u8>,
}

impl Secrets {
    pub fn add(&mut self, secret: &str) {
        // Base64 is often escaped in JSON, and always in a URL.
        let in_url = secret.replace('/', "%2F").replace('+', "%2B").replace('=', "%3D");
        for spelling in [secret.to_owned(), secret.replace('/', "\\/"), in_url] {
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
        let secrets = all.filter(|secret| secret.len() >= least).cloned().collect();
        Redactor { secrets, held: Vec::new() }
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
                copy.get_or_insert_with(|| text.to_vec())[at..][..secret.len()].fill(b'*');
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
}
