//! docs/tutorial.md, followed as a reader would, but on free ports.
//!
//! A `yaml` block is saved as the config. An `sh` block is run, and each line of a `text` block
//! after it must be in what it prints, in order, with `…` for any text.

use std::collections::HashMap;
use std::path::Path;
use std::process::{Command, Stdio};

use minibar_config::Glob;

use crate::harness::*;

/// The commands that keep running, by their start, with the port on which each is ready.
const SERVERS: [(&str, &str); 4] = [
    ("minibar demo", "8000"),
    ("minibar run", "9090"),
    ("LISTEN=", "9091"),
    ("redis-server", "6379"),
];

fn shows(printed: &str, expected: &str) -> bool {
    let mut lines = printed.lines().map(str::to_lowercase);
    expected.to_lowercase().lines().filter(|line| *line != "…").all(|wanted| {
        let wanted = Glob::new(format!("*{}*", wanted.replace('…', "*")));
        lines.any(|line| wanted.matches(&line))
    })
}

#[test]
fn the_tutorial_does_what_it_says() {
    let ports =
        HashMap::from(["8000", "8080", "8081", "9090", "9091", "6379"].map(|it| (it, free_port())));
    let page = repository_file("docs/tutorial.md").replace("6379\"}", "6379\", timeout: 2s}");
    let words = page.split_inclusive(|c: char| !c.is_ascii_digit()).map(|word| {
        let (digits, rest) = word.split_at(word.find(|c: char| !c.is_ascii_digit()).unwrap_or(0));
        ports.get(digits).map_or(word.to_owned(), |port| format!("{port}{rest}"))
    });
    let (page, folder) = (words.collect::<String>(), tempfile::tempdir().unwrap());
    let [proxy, admin] = ["8080", "9090"].map(|port| format!("127.0.0.1:{}", ports[port]));
    let path = format!(
        "{}:{}",
        Path::new(&binary()).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let shell = |script: &str| {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(&folder).env("HOME", folder.path());
        command.envs([("PATH", &*path), ("MINIBAR_ADMIN", &admin), ("no_proxy", "*")]);
        command
    };

    let blocks = page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    let (mut blocks, mut servers, mut checked) = (blocks.peekable(), HashMap::new(), 0);
    while let Some((language, text)) = blocks.next() {
        if language == "yaml" {
            let own = format!("listen: {proxy}\nadmin: {{listen: '{admin}'}}\n");
            let config = if text.starts_with("listen:") { text.to_owned() } else { own + text };
            std::fs::write(folder.path().join("minibar.yaml"), config).unwrap();
        } else if let Some((_, port)) = SERVERS.iter().find(|(start, _)| text.starts_with(start)) {
            drop(servers.remove(port));
            let mut command = shell(&format!("exec env {text}"));
            servers.insert(port, Process::listening_on(ports[port], command.stderr(Stdio::null())));
        } else {
            assert_eq!(language, "sh");
            let expected =
                blocks.next_if(|(language, _)| *language == "text").unwrap_or_default().1;
            eventually(expected, || {
                let (succeeded, printed) = run(&mut shell(text));
                // The report counts in the background, and so may be a moment behind.
                let holds = succeeded && shows(&printed, expected);
                assert!(holds || text == "minibar report\n", "{text}printed:\n{printed}");
                holds
            });
            checked += usize::from(!expected.is_empty());
        }
    }
    assert_eq!(checked, page.matches("```text").count());
}
