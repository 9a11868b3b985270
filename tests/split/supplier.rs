//! A stand-in for a supplier of hotels, in each of the ways that requests list their ids.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::{JSON, XML};
use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    List,
    Repeated,
    Separated,
    RepeatedField,
    SeparatedField,
    SeparatedString,
    Elements,
    GraphQl,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Unavailable,
    HalfABody,
    HangsUp,
    /// An error inside a 200.
    Apology,
    /// A proxy's page, with status 200.
    Page,
}

#[derive(Default)]
struct State {
    changes: BTreeMap<u32, u32>,
    fault: Option<Fault>,
    /// Each call's ids.
    asked: Vec<Vec<u32>>,
    gate: Option<Gate>,
}

pub struct Supplier {
    pub origin: Origin,
    pub shape: Shape,
    state: Arc<Mutex<State>>,
}

impl Fault {
    pub const ALL: [Self; 5] =
        [Self::Unavailable, Self::HalfABody, Self::HangsUp, Self::Apology, Self::Page];
}

impl Shape {
    pub const ALL: [Self; 8] = [
        Self::List,
        Self::Repeated,
        Self::Separated,
        Self::RepeatedField,
        Self::SeparatedField,
        Self::SeparatedString,
        Self::Elements,
        Self::GraphQl,
    ];

    /// A `cache` block, with `split` and `more` added.
    pub fn cache(self, split: &str, more: &str) -> String {
        let ids = match self {
            Self::List => "body: $.hotels",
            Self::Repeated | Self::RepeatedField => "query: id",
            Self::Separated | Self::SeparatedField => "query: ids, separator: ','",
            Self::SeparatedString => "body: $.codes, separator: '|'",
            Self::Elements => "body: //Criterion, id: //@Code",
            Self::GraphQl => "body: $.variables.hotels",
        };
        let (items, id, count, tag) = match self {
            Self::Elements => ("//RoomStay", "//@Code", "/RS/@Total", "//RoomStay/@Code"),
            _ => ("$.hotels[*]", "$.code", "$.total", "$.hotels[*].code"),
        };
        format!(
            "{{methods: [GET, HEAD, POST], ttl: 1h, jitter: 0%, tags: [{{name: hotel, from: response, select: '{tag}'}}],
              split: {{ids: {{{ids}}}, items: '{items}', id: '{id}', count: ['{count}'], {split}}}, {more}}}"
        )
    }

    /// The request line without its version, a header and the body.
    pub fn request(self, hotels: &[u32]) -> (String, &'static str, String) {
        const FORM: &str = "Content-Type: application/x-www-form-urlencoded";
        let list = |before: &str, after: &str, between| {
            Vec::from_iter(hotels.iter().map(|code| format!("{before}{code}{after}"))).join(between)
        };
        let post = |header, body| ("POST /search".to_owned(), header, body);
        let get = |query| (format!("GET /search?{query}"), "Accept: */*", String::new());
        match self {
            Self::List => {
                post(JSON, format!(r#"{{"city": "PMI", "hotels": [{}]}}"#, list("", "", ", ")))
            }
            Self::Repeated => get(format!("city=PMI&{}&lang=en", list("id=", "", "&"))),
            Self::Separated => get(format!("ids={}&city=PMI", list("", "", ","))),
            Self::RepeatedField => post(FORM, format!("{}&city=PMI", list("id=", "", "&"))),
            Self::SeparatedField => post(FORM, format!("city=PMI&ids={}", list("", "", ","))),
            Self::SeparatedString => post(JSON, format!(r#"{{"codes":"{}"}}"#, list("", "", "|"))),
            Self::Elements => {
                let criteria = list("\n  <Criterion><Hotel Code='", "'/></Criterion>", "");
                post(XML, format!("<RQ xmlns='urn:hotels'><City>PMI</City>{criteria}\n</RQ>"))
            }
            Self::GraphQl => {
                let query = "query($hotels: [ID]) { search(hotels: $hotels) { code price } }";
                post(
                    JSON,
                    format!(
                        r#"{{"query":"{query}","variables":{{"hotels":[{}]}}}}"#,
                        list("\"", "\"", ",")
                    ),
                )
            }
        }
    }

    pub fn begin(self, node: &Node, hotels: &[u32]) -> Wire {
        let (line, header, body) = self.request(hotels);
        node.begin(&line, &[header], body)
    }

    pub fn search(self, node: &Node, hotels: &[u32]) -> Message {
        self.begin(node, hotels).read().unwrap()
    }

    /// The only numbers in a request are its ids. It must be spelled as a caller would spell it.
    pub fn hotels_in(self, request: &Message) -> Vec<u32> {
        let text = [request.subject(), &request.text()].join(" ");
        let hotels: Vec<_> =
            text.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse).collect();
        let (line, _, body) = self.request(&hotels);
        let compact = |text: &str| text.replace([' ', '\n'], "");
        assert_eq!(compact(&text), compact(&[line.split_once(' ').unwrap().1, &body].concat()));
        hotels
    }
}

impl State {
    /// As a hotel's price changes, it goes through having one room, two and none.
    fn answer(&self, shape: Shape, hotels: &[u32]) -> String {
        let first_mentions =
            hotels.iter().enumerate().filter(|(at, code)| !hotels[..*at].contains(code));
        let rooms = first_mentions.flat_map(|(_, code)| {
            let changes = self.changes.get(code).unwrap_or(&0);
            (0..(code + changes) % 3).map(move |room| match shape {
                Shape::Elements => {
                    format!("<h:RoomStay Code='{code}'>{changes}.{room}0</h:RoomStay>")
                }
                _ => format!(r#"{{"code":{code},"price":{changes}.{room}0}}"#),
            })
        });
        let rooms: Vec<_> = rooms.collect();
        match (shape, rooms.len()) {
            (Shape::Elements, total) => {
                format!(
                    "<RS xmlns:h='urn:hotels' Total='{total}'><h:RoomStays>{}</h:RoomStays></RS>",
                    rooms.concat()
                )
            }
            (_, total) => format!(r#"{{"total":{total},"hotels":[{}]}}"#, rooms.join(",")),
        }
    }
}

impl Supplier {
    pub fn new(shape: Shape) -> Self {
        let state = Arc::new(Mutex::new(State::default()));
        let shared = Arc::clone(&state);
        let origin = Origin::new(move |request, number, wire| {
            let (hotels, mut state) = (shape.hotels_in(request), shared.lock().unwrap());
            let (body, fault, gate) =
                (state.answer(shape, &hotels), state.fault, state.gate.clone());
            state.asked.push(hotels);
            drop(state);
            gate.inspect(Gate::wait);
            let header = if shape == Shape::Elements { XML } else { JSON };
            match fault {
                None if number % 2 == 0 => {
                    wire.reply(200, &[header, "Content-Encoding: gzip"], gzip(body))
                }
                None => wire.reply(200, &[header], body),
                Some(Fault::Unavailable) => wire.reply(503, &[], "try later"),
                Some(Fault::HangsUp) => wire.hang_up(),
                Some(Fault::HalfABody) => {
                    wire.write(format!(
                        "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{}",
                        body.len(),
                        &body[..9]
                    ));
                    wire.hang_up();
                }
                Some(Fault::Apology) if shape == Shape::Elements => wire.reply(
                    200,
                    &[XML, "Cache-Control: no-store"],
                    "<RS><Error>busy</Error></RS>",
                ),
                Some(Fault::Apology) => {
                    wire.reply(200, &[JSON, "Cache-Control: no-store"], r#"{"error":"busy"}"#)
                }
                Some(Fault::Page) => wire.reply(
                    200,
                    &["Content-Type: text/html", "Cache-Control: no-store"],
                    "<p>busy",
                ),
            }
        });
        Self { origin, shape, state }
    }

    /// What it would reply now.
    pub fn answer(&self, hotels: &[u32]) -> String {
        self.state.lock().unwrap().answer(self.shape, hotels)
    }

    pub fn change_price(&self, hotel: u32) {
        *self.state.lock().unwrap().changes.entry(hotel).or_default() += 1;
    }

    pub fn set_fault(&self, fault: Option<Fault>) {
        self.state.lock().unwrap().fault = fault;
    }

    /// Holds back every reply until the gate opens.
    pub fn hold(&self) -> Gate {
        self.state.lock().unwrap().gate.insert(Gate::default()).clone()
    }

    /// The ids of each call since this was last asked, with the calls sorted.
    pub fn asked(&self) -> Vec<Vec<u32>> {
        let mut asked = std::mem::take(&mut self.state.lock().unwrap().asked);
        asked.sort();
        asked
    }

    pub fn await_calls(&self, count: usize) {
        eventually("the calls arrive", || self.state.lock().unwrap().asked.len() >= count);
    }
}
