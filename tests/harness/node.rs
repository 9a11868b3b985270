//! Real processes, which end with the scenario.

use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{Message, Origin, Wire, eventually, free_port};

pub const BINARY: &str = env!("CARGO_BIN_EXE_minibar");

pub struct Process(pub Child);

impl Process {
    pub(super) fn listening_on(port: u16, command: &mut Command) -> Self {
        let mut process = Self(
            command.stdout(Stdio::null()).spawn().expect("`make test` installs what tests run"),
        );
        eventually("the process listens", || {
            assert!(process.0.try_wait().unwrap().is_none(), "{command:?} exited");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        process
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill -{name} {}", self.0.id()))
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn kill(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct Node {
    pub process: Process,
    pub port: u16,
    pub admin_port: u16,
    folder: TempDir,
}

impl Node {
    /// One route, `main`, with the given `cache`, and `more` at the top level.
    pub fn start(origin: &Origin, cache: &str, more: &str) -> Self {
        let url = &origin.url;
        Self::with(&format!(
            "upstreams: {{up: {{url: '{url}'}}}}\nroutes: [{{name: main, upstream: up, cache: {cache}}}]\n{more}"
        ))
    }

    /// `yaml` may add to the `admin` block by starting with indented lines.
    pub fn with(yaml: &str) -> Self {
        let (port, admin_port, folder) = (free_port(), free_port(), tempfile::tempdir().unwrap());
        let base = format!(
            "listen: 127.0.0.1:{port}\nstate_dir: state\nlog: {{level: error}}\nadmin:\n  listen: 127.0.0.1:{admin_port}"
        );
        std::fs::write(folder.path().join("minibar.yaml"), format!("{base}\n{yaml}")).unwrap();
        Self { process: Self::run(&folder, port), port, admin_port, folder }
    }

    fn run(folder: &TempDir, port: u16) -> Process {
        Process::listening_on(
            port,
            Command::new(BINARY).args(["run", "--config", "minibar.yaml"]).current_dir(folder),
        )
    }

    pub fn edit_config(&self, old: &str, new: &str) {
        let file = self.folder.path().join("minibar.yaml");
        std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace(old, new)).unwrap();
    }

    pub fn crash_and_restart(&mut self) {
        self.process.kill();
        self.process = Self::run(&self.folder, self.port);
    }

    /// Sends a request such as `GET /a`, and leaves the reply to be read.
    pub fn begin(&self, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Wire {
        begin(self.port, request, headers, body.as_ref())
    }

    pub fn call(&self, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Message {
        self.begin(request, headers, body).read().expect("a whole reply")
    }

    pub fn get(&self, target: &str) -> Message {
        self.call(&format!("GET {target}"), &[], "")
    }

    pub fn admin(&self, request: &str, headers: &[&str], body: &str) -> Message {
        begin(self.admin_port, request, headers, body.as_bytes()).read().expect("a whole reply")
    }

    pub fn purge(&self, what: Value) -> Message {
        self.admin("POST /v1/purge", &[], &what.to_string())
    }

    #[track_caller]
    pub fn purge_completely(&self, mut what: Value) {
        what["wait"] = "20s".into();
        let reply = self.purge(what);
        assert_eq!(
            (reply.subject(), &reply.json()["complete"]),
            ("200", &true.into()),
            "{}",
            reply.text()
        );
    }

    /// Nodes called `n0`, `n1`, …, with one route and `more` at the top level.
    pub fn fleet<const N: usize>(origin: &Origin, more: &str) -> [Self; N] {
        std::array::from_fn(|n| Self::start(origin, "{ttl: 1h}", &format!("node: n{n}\n{more}")))
    }

    pub fn await_metric(&self, line: &str) {
        eventually(line, || {
            self.admin("GET /metrics", &[], "").text().lines().any(|shown| shown == line)
        });
    }
}

fn begin(port: u16, request: &str, headers: &[&str], body: &[u8]) -> Wire {
    let mut wire = Wire::new(TcpStream::connect(("127.0.0.1", port)).unwrap());
    let host =
        (!headers.iter().any(|header| header.starts_with("Host"))).then_some("Host: 127.0.0.1");
    wire.send(&format!("{request} HTTP/1.1"), &[host.as_slice(), headers].concat(), body);
    wire
}
