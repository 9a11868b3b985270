//! Hits over TLS, in HTTP/2 and HTTP/1.1, and new TLS connections.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::{ClientConfig, ClientConnection, NamedGroup, StreamOwned};

use crate::harness::*;
use crate::load::{Figures, compare_with, rounds};
use crate::machine::{LOAD_CORE, Usage, pin_this_thread};
use crate::servers::{Daemon, Rig, Target, target};

/// Every server is asked for this suite, so that none wins by cheaper cryptography.
const SUITE: &str = "TLS_AES_128_GCM_SHA256";

/// What most clients offer for the key exchange.
const GROUPS: [NamedGroup; 3] = [NamedGroup::X25519, NamedGroup::secp256r1, NamedGroup::secp384r1];

/// One request on a connection of its own, whose reply is compared byte for byte.
fn connect_and_check(client: &Arc<ClientConfig>, server: Target<'_>, path: &str, expected: &[u8]) {
    let socket = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    socket.set_nodelay(true).unwrap();
    let session = ClientConnection::new(Arc::clone(client), "localhost".try_into().unwrap());
    let (mut stream, mut reply) = (StreamOwned::new(session.unwrap(), socket), Vec::new());
    let host = format!("Host: 127.0.0.1:{}", server.port);
    let request = format!("GET {path} HTTP/1.1\r\n{host}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    _ = stream.read_to_end(&mut reply);
    assert!(reply.starts_with(b"HTTP/1.1 200") && reply.ends_with(expected), "{}", server.name);
}

/// The figures of `work`, which runs for about a second and returns its number of requests.
fn measure(server: Target<'_>, work: impl FnOnce() -> f64) -> Figures {
    let (began, before) = (Instant::now(), Usage::of(server.process).cpu);
    let (requests, after) = (work(), Usage::of(server.process));
    let (cpu, rate) =
        ((after.cpu - before) * 1e6 / requests, requests / began.elapsed().as_secs_f64());
    Figures { requests, cpu, rate, p50: f64::NAN, p99: f64::NAN, resident: after.resident }
}

/// All replies must be successes, and bring `size` bytes on average.
fn h2load(server: Target<'_>, options: &str, path: &str, size: usize) -> f64 {
    let line =
        format!("-c {LOAD_CORE} h2load -D 1 --groups X25519 --tls13-ciphers {SUITE} {options}");
    let mut command = Command::new("taskset");
    let said =
        run(command.args(line.split(' ')).arg(format!("https://127.0.0.1:{}{path}", server.port)))
            .1;
    let before = |word: &str| {
        let mut numbers = said.split(word).next().unwrap().rsplit(|c: char| !c.is_ascii_digit());
        numbers.next().unwrap().parse::<f64>().expect(&said)
    };
    let (requests, data) = (before(" succeeded"), before(") data"));
    let is_right = before(" failed") == 0.0 && (data / requests / size as f64 - 1.0).abs() < 0.05;
    assert!(
        is_right && said.contains(" h2\n") != options.contains("--h1"),
        "{}: {said}",
        server.name
    );
    requests
}

pub fn run_all() {
    let (rig, authority) = (Rig::new(), Authority::new());
    let (files @ [cert, key], client) = (&authority.issue("localhost"), authority.client(&GROUPS));
    let listen =
        format!("listen: {{address: '127.0.0.1:$PORT', tls: {{cert: {cert}, key: {key}}}}}");
    let (node, origin) = (rig.minibar("", &listen), rig.origin.port);
    let (nginx, haproxy) =
        (Daemon::nginx_before(origin, Some(files)), Daemon::haproxy(origin, Some(files)));
    let servers = [target("Minibar", &node), nginx.target(), haproxy.target()];
    let names = servers.map(|server| server.name);
    for (title, options, size) in [
        ("HTTP/2, 16 connections of 4 streams", "-c 16 -m 4", "1k"),
        ("HTTP/2, 16 connections of 4 streams", "-c 16 -m 4", "27k"),
        ("HTTP/2, 64 connections of 1 stream", "-c 64 -m 1", "1k"),
        ("HTTP/2, 64 connections of 1 stream", "-c 64 -m 1", "27k"),
        ("HTTP/1.1, 64 connections", "-c 64 --h1", "27k"),
    ] {
        let (path, body) = (format!("/hit/{size}/"), rig.body(size));
        compare_with(&format!("L1 hit over TLS, {title}, {size}"), names, rounds(), |place| {
            connect_and_check(&client, servers[place], &path, body);
            measure(servers[place], || h2load(servers[place], options, &path, body.len()))
        });
    }
    compare_with("A new TLS connection for each hit, 1k", names, rounds(), |place| {
        let (server, end) = (servers[place], Instant::now() + Duration::from_secs(1));
        let connect = || {
            pin_this_thread(LOAD_CORE);
            let connections = std::iter::repeat_with(|| {
                connect_and_check(&client, server, "/hit/1k/", rig.body("1k"))
            });
            connections.take_while(|()| Instant::now() < end).count() + 1
        };
        measure(server, || {
            std::thread::scope(|threads| {
                let clients = [(); 8].map(|()| threads.spawn(connect));
                clients.map(|one| one.join().unwrap()).iter().sum::<usize>() as f64
            })
        })
    });
}
