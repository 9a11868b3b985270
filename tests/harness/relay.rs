//! A network between a node and a server, which can go slow or silent.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

#[derive(Clone, Copy, Default)]
struct State {
    delay: Duration,
    opened: usize,
    /// So many of the first connections carry nothing any more.
    silenced: usize,
}

pub struct Relay {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Relay {
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = Arc::clone(&relay.state);
        thread::spawn(move || {
            for (number, near) in listener.incoming().flatten().enumerate() {
                state.lock().unwrap().opened = number + 1;
                let far = TcpStream::connect(("127.0.0.1", port)).unwrap();
                for ends in [[&near, &far], [&far, &near]] {
                    let (ends, state) = (ends.map(|end| end.try_clone().unwrap()), state.clone());
                    thread::spawn(move || carry(ends, number, &state));
                }
            }
        });
        relay
    }

    /// For each piece, each way.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    /// The connections that are open now stay open, and lose all that is sent.
    pub fn silence(&self) {
        let mut state = self.state.lock().unwrap();
        state.silenced = state.opened;
    }
}

fn carry([mut from, mut to]: [TcpStream; 2], number: usize, state: &Mutex<State>) {
    let mut piece = [0; 16 << 10];
    while let Ok(size @ 1..) = from.read(&mut piece) {
        let State { delay, silenced, .. } = *state.lock().unwrap();
        // The delay is the fault, so it goes by the clock.
        thread::sleep(delay);
        if number >= silenced {
            _ = to.write_all(&piece[..size]);
        }
    }
    _ = to.shutdown(Shutdown::Both);
}
