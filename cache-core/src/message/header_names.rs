//! The usual capitals of header names, as HTTP/1 has them.
//!
//! The commonest names are listed, which spares reading and writing them letter by letter.

use http::header::{self, HeaderName};

macro_rules! common_names {
    ($($name:ident $spelled:literal,)+) => {
        /// A header's name in any letter case. `None` if it has a character that no name may have.
        #[doc(hidden)]
        #[inline]
        pub fn parse_name(text: &str) -> Option<HeaderName> {
            match text {
                $($spelled => Some(header::$name),)+
                _ => HeaderName::from_bytes(text.as_bytes()).ok(),
            }
        }

        fn common_spelling(name: &HeaderName) -> Option<&'static str> {
            match *name {
                $(header::$name => Some($spelled),)+
                _ => None,
            }
        }

        #[cfg(test)]
        const COMMON_NAMES: &[(HeaderName, &str)] = &[$((header::$name, $spelled)),+];
    };
}

common_names! {
    ACCEPT "Accept",
    ACCEPT_ENCODING "Accept-Encoding",
    ACCEPT_LANGUAGE "Accept-Language",
    ACCEPT_RANGES "Accept-Ranges",
    AUTHORIZATION "Authorization",
    CACHE_CONTROL "Cache-Control",
    CONNECTION "Connection",
    CONTENT_ENCODING "Content-Encoding",
    CONTENT_LENGTH "Content-Length",
    CONTENT_TYPE "Content-Type",
    DATE "Date",
    ETAG "ETag",
    EXPIRES "Expires",
    HOST "Host",
    LAST_MODIFIED "Last-Modified",
    SERVER "Server",
    TRANSFER_ENCODING "Transfer-Encoding",
    USER_AGENT "User-Agent",
    VARY "Vary",
    VIA "Via",
}

/// Appends a name in its usual capitals. Some old programs know a header only by those.
#[inline]
pub(super) fn write_name(out: &mut Vec<u8>, name: &HeaderName) {
    let spelled = common_spelling(name).or_else(|| match name.as_str() {
        "soapaction" => Some("SOAPAction"),
        // The gateway adds these to every call.
        "traceparent" => Some("Traceparent"),
        "x-forwarded-for" => Some("X-Forwarded-For"),
        "x-forwarded-host" => Some("X-Forwarded-Host"),
        "x-forwarded-proto" => Some("X-Forwarded-Proto"),
        _ => None,
    });
    match spelled {
        Some(spelled) => out.extend_from_slice(spelled.as_bytes()),
        None => write_capitalised(out, name.as_str()),
    }
}

fn write_capitalised(out: &mut Vec<u8>, name: &str) {
    let mut starts_word = true;
    out.extend(name.bytes().map(|byte| match std::mem::replace(&mut starts_word, byte == b'-') {
        true => byte.to_ascii_uppercase(),
        false => byte,
    }));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_name_is_read_and_written_as_any_other_would_be() {
        let added = ["traceparent", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"];
        let common = COMMON_NAMES.iter().map(|(name, spelled)| {
            assert_eq!(HeaderName::from_bytes(spelled.as_bytes()).ok(), parse_name(spelled));
            name.clone()
        });
        for name in common.chain(added.map(HeaderName::from_static)).filter(|name| name != "etag") {
            let (mut listed, mut capitalised) = (Vec::new(), Vec::new());
            write_name(&mut listed, &name);
            write_capitalised(&mut capitalised, name.as_str());
            assert_eq!(listed, capitalised, "{name}");
        }
    }
}
