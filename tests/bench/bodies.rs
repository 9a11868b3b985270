//! What the origin serves: generated offers, or the files in the folder that `CORPUS` names.

use serde_json::{Value, json};

use crate::harness::corpus::offer;

fn corpus() -> Vec<Vec<u8>> {
    let Some(folder) = std::env::var("CORPUS").ok().filter(|folder| !folder.is_empty()) else {
        return Vec::new();
    };
    let files =
        std::fs::read_dir(folder).expect("CORPUS names a folder").flatten().map(|file| file.path());
    let messages =
        files.filter(|file| file.extension().is_some_and(|kind| kind == "json" || kind == "xml"));
    messages.map(|file| std::fs::read(file).unwrap()).collect()
}

/// The corpus's file within a quarter of `size`, or else generated offers cut to that size.
pub fn of_size(size: usize) -> Vec<u8> {
    let nearest = corpus().into_iter().min_by_key(|file| file.len().abs_diff(size));
    nearest.filter(|file| file.len().abs_diff(size) < size / 4).unwrap_or_else(|| {
        let offers = (0..).flat_map(|number| format!("{},", offer(number)).into_bytes());
        offers.take(size).collect()
    })
}

/// Single offers: the items of the corpus's lists called `offers`, or else generated ones.
pub fn small_replies() -> Vec<Vec<u8>> {
    fn offers(value: &Value) -> Vec<&Value> {
        match value {
            Value::Object(members) => match members.get("offers").and_then(Value::as_array) {
                Some(found) => found.iter().collect(),
                None => members.values().flat_map(offers).collect(),
            },
            Value::Array(items) => items.iter().flat_map(offers).collect(),
            _ => Vec::new(),
        }
    }
    let documents: Vec<Value> =
        corpus().iter().filter_map(|file| serde_json::from_slice(file).ok()).collect();
    let found: Vec<_> = documents.iter().flat_map(offers).cloned().collect();
    let all = if found.len() >= 50 { found } else { (0..150).map(offer).collect() };
    all.iter().map(|offer| offer.to_string().into()).collect()
}

/// The members of a search of about 1 KB, each as `"name":value`.
pub fn search(hotel: usize) -> Vec<String> {
    let rooms = json!([{"rooms": 1, "adults": 2, "children": 1, "paxes": [{"type": "CH", "age": 7}]}, {"rooms": 1, "adults": 2, "children": 0}]);
    let search = json!({
        "stay": {"checkIn": "2027-06-15", "checkOut": "2027-06-18", "shiftDays": 1},
        "occupancies": rooms,
        "hotel": hotel,
        "nearby": (0..60).map(|step| 100_000 + step * 37).collect::<Vec<_>>(),
        "filter": {"maxRate": 450.5, "minCategory": 3, "maxRatesPerRoom": 5, "paymentType": "AT_WEB", "packaging": false},
        "boards": {"included": true, "board": ["RO", "BB", "HB"]},
        "reviews": [{"type": "TRIPADVISOR", "minRate": 3, "maxRate": 5, "minReviewCount": 20}],
        "sourceMarket": "UK",
        "language": "ENG",
        "currency": "EUR",
        "dailyRate": true,
    });
    search.as_object().unwrap().iter().map(|(name, value)| format!("\"{name}\":{value}")).collect()
}
