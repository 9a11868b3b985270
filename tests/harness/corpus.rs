//! Generated hotel offers, with about the variety of a supplier's. The same for the same number.

use fastrand::Rng;
use serde_json::{Value, json};

fn words(random: &mut Rng, count: usize) -> String {
    const WORDS: &str = "double twin king suite garden harbour sea city view balcony terrace superior \
        deluxe standard family breakfast parking wifi pool spa quiet renovated spacious flexible rate \
        prepaid member late checkout minibar kitchenette shower bath desk sofa lounge access";
    let all: Vec<_> = WORDS.split_whitespace().collect();
    (0..count).map(|_| all[random.usize(..all.len())]).collect::<Vec<_>>().join(" ")
}

/// About 1.4 KB.
pub fn offer(number: u64) -> Value {
    let random = &mut Rng::with_seed(number);
    let mut pick = |choices: &[&'static str]| choices[random.usize(..choices.len())];
    let (city, board) =
        (pick(&["PMI", "BCN", "LIS", "ROM"]), pick(&["ROOM_ONLY", "BREAKFAST", "HALF_BOARD"]));
    let (currency, payment) =
        (pick(&["EUR", "GBP", "USD"]), pick(&["guarantee", "deposit", "prepay"]));
    let (day, base) = (random.u32(10..26), random.u32(8000..40_000));
    let (date, money) = (
        |day| format!("2027-06-{day}"),
        |cents: u32| format!("{}.{:02}", cents / 100, cents % 100),
    );
    let id: String = (0..10).map(|_| random.alphanumeric().to_ascii_uppercase()).collect();
    let nights = (day..day + 2).map(
        |day| json!({"startDate": date(day), "endDate": date(day + 1), "base": money(base / 2)}),
    );
    json!({
        "type": "hotel-offer",
        "id": id,
        "hotel": {"code": number, "name": words(random, 3), "cityCode": city, "category": random.u8(2..6)},
        "stay": {"checkInDate": date(day), "checkOutDate": date(day + 2), "guests": {"adults": random.u8(1..4)}},
        "boardType": board,
        "room": {
            "typeEstimated": {"category": words(random, 1), "beds": random.u8(1..3), "bedType": words(random, 1)},
            "description": {"text": words(random, 12), "lang": "EN"},
        },
        "price": {
            "currency": currency,
            "base": money(base),
            "total": money(base + base / 10),
            "taxes": [
                {"code": "VALUE_ADDED_TAX", "percentage": "10.00", "included": false, "pricingFrequency": "PER_STAY"},
                {"code": "CITY_TAX", "amount": "4.40", "included": true, "pricingMode": "PER_OCCUPANT"},
            ],
            "variations": {"average": {"base": money(base / 2)}, "changes": nights.collect::<Vec<_>>()},
        },
        "policies": {
            "paymentType": payment,
            "acceptedPayments": {"methods": ["CREDIT_CARD", "AGENCY_ACCOUNT"], "creditCards": ["AX", "CA", "DC", "JC", "VI"]},
            "cancellations": [{
                "deadline": format!("{}T18:00:00+02:00", date(day)),
                "amount": money(base / 2),
                "description": "After the deadline the first night is charged. A guest who does not arrive pays for the whole stay.",
            }],
            "refundable": {"cancellationRefund": "REFUNDABLE_UP_TO_DEADLINE"},
        },
        "self": format!("https://api.supplier.example/v3/shopping/hotel-offers/{id}"),
    })
}
