//! What the name of a field suggests about it.

use minibar_config as config;

/// The last name in a path, in lower case and without punctuation.
fn last_name(path: &str) -> String {
    let names = path.rsplit(['.', '/', '\'']).map(|step| step.replace("[*]", ""));
    let plain = |name: String| name.replace(|c: char| !c.is_ascii_alphanumeric(), "");
    names.map(plain).find(|name| !name.is_empty()).unwrap_or_default().to_ascii_lowercase()
}

fn has_any(name: &str, words: &str) -> bool {
    words.split(' ').any(|word| name.contains(word))
}

/// Whether it names one call, as `requestId` does.
pub(super) fn is_per_call(path: &str) -> bool {
    const WORDS: &str = "requestid reqid traceid spanid correlation messageid transactionid \
        nonce timestamp echo cachebust";
    path == "_" || has_any(&last_name(path), WORDS)
}

pub(super) fn is_credential(path: &str) -> bool {
    const WORDS: &str = "auth credential login password secret security session signature username";
    let name = last_name(path);
    !name.contains("echo")
        && (config::is_credential_name(&name) || has_any(&path.to_ascii_lowercase(), WORDS))
}

/// Whether it looks like an id or a date. To ignore one by mistake is to serve another search.
pub(super) fn may_choose_reply(path: &str) -> bool {
    const WORDS: &str = "hotel property code account agency client customer member user date day \
        checkin checkout arrival departure start end from until night";
    let name = last_name(path);
    !is_per_call(path) && (name.ends_with("id") || name.ends_with("ids") || has_any(&name, WORDS))
}

/// Whether it looks like what the comparison is for, which must count however often it changes.
pub(super) fn is_price(path: &str) -> bool {
    let name = last_name(path);
    has_any(&name, "price amount total cost fare tax avail allotment currency")
        || ["rate", "rates", "net", "gross", "base", "value"].iter().any(|end| name.ends_with(end))
}
