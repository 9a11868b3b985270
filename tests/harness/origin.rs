//! A scripted supplier.

use std::net::TcpListener;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use super::{Message, Wire};

pub struct Origin {
    pub url: String,
    seen: Arc<Mutex<Vec<Message>>>,
}

impl Origin {
    /// `script` gets each request, its number from 1, and the connection to answer on.
    pub fn new(script: impl Fn(&Message, usize, &mut Wire) + Send + Sync + 'static) -> Self {
        Self::at("127.0.0.1:0", script)
    }

    pub fn at(
        address: &str,
        script: impl Fn(&Message, usize, &mut Wire) + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let origin = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            seen: Arc::default(),
        };
        let (script, seen) = (Arc::new(script), Arc::clone(&origin.seen));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (script, seen, mut wire) =
                    (Arc::clone(&script), Arc::clone(&seen), Wire::new(stream));
                thread::spawn(move || {
                    while let Some(request) = wire.read() {
                        let mut all = seen.lock().unwrap();
                        all.push(request.clone());
                        let number = all.len();
                        drop(all);
                        script(&request, number, &mut wire);
                    }
                });
            }
        });
        origin
    }

    /// Answers each call with its number.
    pub fn counting(headers: &'static [&'static str]) -> Self {
        Self::new(|_, number, wire| wire.reply(200, headers, number.to_string()))
    }

    /// Answers as the request says: `X-Status`, and a header for each `X-Reply`. The body is the
    /// call's number. A conditional request gets 304, with the headers of `X-Unchanged`, if any.
    pub fn obliging() -> Self {
        Self::new(|request, number, wire| {
            let all = |name: &str| -> Vec<&str> {
                let named =
                    request.headers.iter().filter(|(own, _)| own.eq_ignore_ascii_case(name));
                named.map(|(_, value)| &**value).collect()
            };
            let conditional = all("if-none-match").len() + all("if-modified-since").len() > 0;
            match all("x-unchanged") {
                headers if conditional && !headers.is_empty() => wire.reply(304, &headers, ""),
                _ => {
                    let status = request.header("x-status").parse().unwrap_or(200);
                    wire.reply(status, &all("x-reply"), number.to_string());
                }
            }
        })
    }

    /// The same as `counting`, with `status`, once the gate is open.
    pub fn gated(status: u16, headers: &'static [&'static str]) -> (Self, Gate) {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Self::new(move |_, number, wire| {
            held.wait();
            wire.reply(status, headers, number.to_string());
        });
        (origin, gate)
    }

    pub fn calls(&self) -> usize {
        self.seen.lock().unwrap().len()
    }

    pub fn last(&self) -> Message {
        self.seen.lock().unwrap().last().unwrap().clone()
    }
}

/// Holds a step until the scenario lets it go.
#[derive(Clone, Default)]
pub struct Gate(Arc<OnceLock<()>>);

impl Gate {
    pub fn wait(&self) {
        self.0.wait();
    }

    pub fn open(&self) {
        _ = self.0.set(());
    }
}
