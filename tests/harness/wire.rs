//! HTTP/1.1 on a bare socket, so that a scenario sees the very bytes, and can break the rules.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

#[derive(Clone, Default)]
pub struct Message {
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Message {
    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map_or("", |(_, value)| value)
    }

    /// A request's target, or a reply's status.
    pub fn subject(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// The status, and the code of the gateway's own error.
    pub fn problem(&self) -> String {
        format!("{} {}", self.subject(), self.json()["code"].as_str().unwrap())
    }

    pub fn says(&self, part: &str) -> bool {
        self.header("cache-status").split("; ").any(|said| said == part)
    }

    #[track_caller]
    pub fn expect(self, part: &str) -> Self {
        assert!(self.says(part), "expected {part} in {} {:?}", self.line, self.headers);
        self
    }
}

pub struct Wire(pub(super) BufReader<TcpStream>);

impl Wire {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(super::DEADLINE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn to(port: u16) -> Self {
        Self::new(TcpStream::connect(("127.0.0.1", port)).unwrap())
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        _ = self.0.get_mut().write_all(bytes.as_ref());
    }

    /// Chunked if `headers` say so, and otherwise with a length.
    pub fn send(&mut self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) {
        let (body, head) = (body.as_ref(), [&[line], headers].concat().join("\r\n"));
        if !head.contains("chunked") {
            return self.write(
                [format!("{head}\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body]
                    .concat(),
            );
        }
        self.write(format!("{head}\r\n\r\n"));
        for chunk in body.chunks(10_000).chain([&[][..]]) {
            self.write([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
        }
    }

    pub fn reply(&mut self, status: u16, headers: &[&str], body: impl AsRef<[u8]>) {
        self.send(&format!("HTTP/1.1 {status} X"), headers, body);
    }

    pub fn hang_up(&mut self) {
        _ = self.0.get_ref().shutdown(std::net::Shutdown::Both);
    }

    /// Makes the end of this connection a reset, and ends it.
    pub fn reset(&mut self) {
        _ = rustix::net::sockopt::set_socket_linger(self.0.get_ref(), Some(<_>::default()));
        _ = self.0.get_ref().shutdown(std::net::Shutdown::Read);
    }

    pub fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        (self.0.read_until(b'\n', &mut line).ok()? > 0)
            .then(|| String::from_utf8_lossy(&line).trim_end().into())
    }

    pub fn bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    pub fn head(&mut self) -> Option<Message> {
        let mut message = Message { line: self.line()?, ..Message::default() };
        while let Some((name, value)) = self.line()?.split_once(':') {
            message.headers.push((name.into(), value.trim().into()));
        }
        let count = |names: &[&str]| {
            message
                .headers
                .iter()
                .filter(|(name, _)| names.contains(&&*name.to_lowercase()))
                .count()
        };
        let framings = count(&["content-length", "transfer-encoding"]);
        assert!(
            framings <= 1 && count(&["host"]) <= 1,
            "a strict peer would refuse {:?}",
            message.headers
        );
        Some(message)
    }

    /// `None` unless the whole message arrives.
    pub fn read(&mut self) -> Option<Message> {
        let head = self.head()?;
        self.finish(head)
    }

    /// Reads the body that belongs to a head.
    pub fn finish(&mut self, mut message: Message) -> Option<Message> {
        if message.header("transfer-encoding") != "chunked" {
            message.body = self.bytes(message.header("content-length").parse().unwrap_or(0))?;
            return Some(message);
        }
        loop {
            let size = usize::from_str_radix(&self.line()?, 16).ok()?;
            message.body.extend(&self.bytes(size + 2)?[..size]);
            if size == 0 {
                return Some(message);
            }
        }
    }
}
