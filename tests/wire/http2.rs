//! HTTP/2 on both sides, frame by frame: streams that share a connection do not fail each other.

use std::net::TcpListener;

use crate::harness::*;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;

const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const ACK: u8 = 1;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FIRST_WINDOW: usize = 65_535;
const INTERNAL_ERROR: u32 = 2;
const REFUSED_STREAM: u32 = 7;

/// `:status: 200` in HPACK.
const OK: &[u8] = &[0x88];

struct Frame {
    kind: u8,
    flags: u8,
    stream: u32,
    payload: Vec<u8>,
}

/// One end of an HTTP/2 connection with the gateway.
struct Peer {
    wire: Wire,
    /// How much the gateway lets this end send, on the connection and on each new stream.
    window: usize,
    stream_window: usize,
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |sum, byte| sum << 8 | u32::from(*byte))
}

/// Headers as HPACK literals.
fn literals(headers: &[(&str, &str)]) -> Vec<u8> {
    let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    headers.iter().flat_map(|(name, value)| [vec![0], text(name), text(value)].concat()).collect()
}

impl Peer {
    fn new(wire: Wire) -> Self {
        let mut peer = Self { wire, window: FIRST_WINDOW, stream_window: FIRST_WINDOW };
        peer.send(SETTINGS, 0, 0, &[]);
        peer
    }

    fn accept(listener: &TcpListener) -> Self {
        let mut wire = Wire::new(listener.accept().unwrap().0);
        assert_eq!(wire.bytes(PREFACE.len()).unwrap(), PREFACE);
        Self::new(wire)
    }

    fn connect(node: &Node) -> Self {
        let mut wire = Wire::to(node.port);
        wire.write(PREFACE);
        Self::new(wire)
    }

    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        self.wire.write([&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat());
    }

    fn request(&mut self, stream: u32, path: &str, more: &[(&str, &str)]) {
        let start =
            [(":method", "POST"), (":scheme", "http"), (":authority", "a"), (":path", path)];
        self.send(HEADERS, END_HEADERS, stream, &literals(&[&start, more].concat()));
    }

    /// Sends `size` bytes, as the connection's window allows.
    fn send_data(&mut self, stream: u32, mut size: usize, last_flags: u8) {
        while size > 0 {
            while self.window == 0 {
                self.frame();
            }
            let piece = size.min(self.window).min(16_384);
            (size, self.window) = (size - piece, self.window - piece);
            self.send(DATA, if size == 0 { last_flags } else { 0 }, stream, &vec![b'x'; piece]);
        }
    }

    fn go_away(&mut self, last_stream: u32) {
        self.send(GOAWAY, 0, 0, &[last_stream.to_be_bytes(), [0; 4]].concat());
    }

    fn frame(&mut self) -> Frame {
        let head = self.wire.bytes(9).expect("another frame");
        let payload = self.wire.bytes(number(&head[..3]) as usize).unwrap();
        let frame = Frame { kind: head[3], flags: head[4], stream: number(&head[5..]), payload };
        match frame {
            Frame { kind: WINDOW_UPDATE, stream: 0, .. } => {
                self.window += number(&frame.payload) as usize;
            }
            Frame { kind: SETTINGS, flags: 0, .. } => {
                let window = frame.payload.chunks(6).find(|setting| setting[..2] == [0, 4]);
                self.stream_window = window.map_or(FIRST_WINDOW, |it| number(&it[2..]) as usize);
                self.send(SETTINGS, ACK, 0, &[]);
            }
            _ => {}
        }
        frame
    }

    fn next(&mut self, kind: u8) -> Frame {
        std::iter::repeat_with(|| self.frame()).find(|frame| frame.kind == kind).unwrap()
    }

    /// Reads a body to its end.
    fn body(&mut self) -> Vec<u8> {
        let mut body = Vec::new();
        loop {
            let Frame { flags, stream, payload, .. } = self.next(DATA);
            body.extend(&payload);
            if flags & END_STREAM != 0 {
                return body;
            }
            for id in [0, stream] {
                self.send(WINDOW_UPDATE, 0, id, &(payload.len() as u32).to_be_bytes());
            }
        }
    }
}

/// A node whose supplier the test plays.
fn before_http2_supplier(upstream: &str, cache: &str) -> (TcpListener, Node) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let node = Node::with(&format!(
        "upstreams: {{up: {{url: '{url}', http2: true, timeout: 1h, {upstream}}}}}
routes: {{upstream: up, cache: {cache}}}
limits: {{client_timeout: 1h}}"
    ));
    (listener, node)
}

#[test]
fn a_booking_that_the_server_did_not_process_is_sent_again_and_costs_no_quota() {
    for size in [10, 200_000] {
        let (listener, node) = before_http2_supplier("quota: {requests: 1, per: 1h}", "null");
        let booking: Vec<_> = (0..size).map(|n| (n % 251) as u8).collect();
        std::thread::scope(|threads| {
            let client = threads.spawn(|| node.call("POST /book", &[], &booking));
            let mut leaving = Peer::accept(&listener);
            leaving.next(DATA);
            leaving.go_away(0);
            let mut refusing = Peer::accept(&listener);
            let refused = refusing.next(DATA).stream;
            refusing.go_away(refused);
            refusing.send(RST_STREAM, 0, refused, &REFUSED_STREAM.to_be_bytes());
            let mut willing = Peer::accept(&listener);
            assert!(willing.body() == booking);
            willing.send(HEADERS, END_HEADERS | END_STREAM, 1, OK);
            assert_eq!(client.join().unwrap().subject(), "200");
        });
    }
}

#[test]
fn a_booking_that_the_server_may_have_processed_is_never_sent_again() {
    let endings: [fn(&mut Peer); 2] = [
        |server| {
            server.go_away(1);
            server.wire.hang_up();
        },
        |server| server.send(RST_STREAM, 0, 1, &INTERNAL_ERROR.to_be_bytes()),
    ];
    for end in endings {
        let (listener, node) = before_http2_supplier("", "null");
        let mut client = node.begin("POST /book", &[], "room");
        let mut server = Peer::accept(&listener);
        server.body();
        end(&mut server);
        assert_eq!(client.read().unwrap().problem(), "502 upstream_bad_reply");
    }
}

#[test]
fn a_suppliers_window_covers_all_its_streams_so_unread_replies_starve_no_other() {
    let (listener, node) = before_http2_supplier("", "null");
    let mut clients = vec![node.begin("GET /", &[], "")];
    let mut server = Peer::accept(&listener);
    clients.extend((1..100).map(|_| node.begin("GET /", &[], "")));
    (0..100).for_each(|_| _ = server.next(HEADERS));
    assert!(server.window >= 100 * server.stream_window, "{}", server.window);

    let mut one_more = node.begin("GET /", &[], "");
    let mut second = Peer::accept(&listener);
    let stream = second.next(HEADERS).stream;
    second.send(HEADERS, END_HEADERS | END_STREAM, stream, OK);
    assert_eq!(one_more.read().unwrap().subject(), "200");
}

#[test]
fn a_reply_that_is_reset_or_too_short_is_never_whole() {
    let (listener, node) = before_http2_supplier("", "{ttl: 1h}");
    let mut server = None;
    let declared = [OK, &literals(&[("content-length", "9")])].concat();
    for (path, head, flags) in [("/reset", OK, 0), ("/short", &declared, END_STREAM)] {
        let mut client = node.begin(&format!("GET {path}"), &[], "");
        let server = server.get_or_insert_with(|| Peer::accept(&listener));
        let stream = server.next(HEADERS).stream;
        server.send(HEADERS, END_HEADERS, stream, head);
        server.send(DATA, flags, stream, b"half");
        server.send(RST_STREAM, 0, stream, &[0; 4]);
        assert!(client.read().is_none_or(|reply| reply.subject() == "502"), "{path}");
    }
    assert_eq!(node.metric("minibar_l1_entries"), 0.0);
}

#[test]
fn an_early_refusal_ends_an_upload_that_has_no_window() {
    let (listener, node) = before_http2_supplier("", "null");
    let mut client = Wire::to(node.port);
    client.write("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000\r\n\r\n");
    client.write(vec![b'x'; FIRST_WINDOW + 1]);
    let mut server = Peer::accept(&listener);
    server.next(DATA);
    server.send(HEADERS, END_HEADERS | END_STREAM, 1, &literals(&[(":status", "413")]));
    assert_eq!(client.read().unwrap().subject(), "413");
}

#[test]
fn what_only_http1_allows_still_reaches_an_http2_supplier() {
    let url = format!("http://127.0.0.1:{}", modern_origin(None));
    let upstream = format!("url: '{url}', http2: true, headers: {{Connection: close}}");
    let node = Node::with(&format!("upstreams: {{up: {{{upstream}}}}}\nroutes: {{upstream: up}}"));
    let reply = node.call("GET /a?q=\"<1>\"", &["Connection: Upgrade", "Upgrade: TLS/1.2"], "");
    assert_eq!(reply.text(), "HTTP/2.0 - /a 0");
}

#[test]
fn an_upload_that_waits_blocks_no_neighbour() {
    let ((busy, _gate), idle) = (Origin::gated(200, &[]), Origin::counting(&[]));
    let node = Node::with(&format!(
        "upstreams: {{busy: {{url: '{}', concurrency: {{max: 1, wait: 1h}}}}, idle: {{url: '{}'}}}}
routes: [{{match: {{path: /idle}}, upstream: idle}}, {{upstream: busy}}]",
        busy.url, idle.url
    ));
    let _first = node.begin("GET /", &[], "");
    eventually("the supplier is busy", || busy.calls() == 1);
    let mut client = Peer::connect(&node);
    client.request(1, "/busy", &[("content-length", "200000")]);
    client.send_data(1, FIRST_WINDOW, 0);
    client.request(3, "/idle", &[]);
    client.send_data(3, 2, END_STREAM);
    assert_eq!((client.next(HEADERS).stream, idle.last().text()), (3, "xx".into()));
}

#[test]
fn expect_continue_is_answered() {
    let origin = Origin::new(|request, _, wire| wire.reply(200, &[], &request.body));
    let node = Node::start(&origin, "null", "");
    let mut client = Peer::connect(&node);
    client.request(1, "/", &[("expect", "100-continue")]);
    assert_eq!((client.next(HEADERS).flags, origin.calls()), (END_HEADERS, 0));
    client.send_data(1, 2, END_STREAM);
    assert_eq!(client.body(), b"xx");
}

#[test]
fn a_stream_that_names_two_hosts_or_is_reset_reaches_no_origin() {
    let origin = Origin::counting(&[]);
    let node = Node::start(&origin, "null", "");
    let mut client = Peer::connect(&node);
    client.request(1, "/", &[("host", "b")]);
    assert!(String::from_utf8(client.body()).unwrap().contains("bad_request"));
    client.request(3, "/", &[("expect", "100-continue")]);
    client.next(HEADERS);
    client.send_data(3, 2, 0);
    client.send(RST_STREAM, 0, 3, &[0; 4]);
    node.await_metric("minibar_errors_total{code=\"bad_request\",route=\"main\"} 1");
    assert_eq!(origin.calls(), 0);
}

#[test]
fn an_idle_client_is_warned_before_its_connection_is_closed() {
    let node = Node::start(&Origin::counting(&[]), "null", "limits: {keepalive_timeout: 1s}");
    let mut client = Peer::connect(&node);
    client.request(1, "/", &[]);
    client.send_data(1, 2, END_STREAM);
    assert_eq!(client.body(), b"1");
    client.next(GOAWAY);
    node.await_metric("minibar_client_connections 0");
}
