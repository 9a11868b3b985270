//! The least that a server can do: one epoll loop that answers every read with a ready reply.
//!
//! The benchmark starts itself again as this server, so that its CPU time is counted apart.

use std::io::{ErrorKind, Read, Write};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

/// The first argument, before a port and the body's file.
pub const ARGUMENT: &str = "bare-loop";

const LISTENER: Token = Token(usize::MAX);

struct Client {
    socket: TcpStream,
    /// The bytes of the reply that are still to be written.
    unsent: usize,
}

pub fn serve(port: &str, file: &str) -> ! {
    let body = std::fs::read(file).unwrap();
    let head = format!(
        "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    let reply = [head.as_bytes(), &body].concat();
    let mut listener = TcpListener::bind(format!("127.0.0.1:{port}").parse().unwrap()).unwrap();
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(256));
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE).unwrap();
    let (mut clients, mut request) = (Vec::<Option<Client>>::new(), [0; 4096]);
    loop {
        _ = poll.poll(&mut events, None);
        for event in &events {
            if let Some(place) = clients.get_mut(event.token().0) {
                place.take_if(|client| !client.answer(event.is_readable(), &mut request, &reply));
                continue;
            }
            while let Ok((mut socket, _)) = listener.accept() {
                let (token, both) = (Token(clients.len()), Interest::READABLE | Interest::WRITABLE);
                socket.set_nodelay(true).unwrap();
                poll.registry().register(&mut socket, token, both).unwrap();
                clients.push(Some(Client { socket, unsent: 0 }));
            }
        }
    }
}

impl Client {
    /// False once the connection has ended.
    fn answer(&mut self, is_readable: bool, request: &mut [u8], reply: &[u8]) -> bool {
        if is_readable {
            match self.socket.read(request) {
                Ok(0) => return false,
                Ok(_) => self.unsent = reply.len(),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => return false,
            }
        }
        while self.unsent > 0 {
            match self.socket.write(&reply[reply.len() - self.unsent..]) {
                Ok(written) => self.unsent -= written,
                Err(error) => return error.kind() == ErrorKind::WouldBlock,
            }
        }
        true
    }
}
