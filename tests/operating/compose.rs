//! docker-compose.yml without Docker: the files that it mounts, under plain processes.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::harness::*;

fn get(port: u16, target: &str) -> Message {
    let mut wire = Wire::to(port);
    wire.send(&format!("GET {target} HTTP/1.1"), &["Host: 127.0.0.1"], "");
    wire.read().unwrap()
}

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().map(|item| item.as_str().unwrap())
}

#[test]
fn the_compose_file_is_valid_and_its_configs_make_a_watched_fleet() {
    let mut compose = Command::new("docker-compose");
    let output = compose
        .arg("config")
        .env("ADMIN_TOKEN", "t")
        .current_dir(in_repository(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let services = serde_yaml::from_slice::<Value>(&output.stdout).unwrap()["services"].take();
    // Version 1 of the tool writes these as text, and version 2 as blocks.
    let source = |volume: &Value| {
        volume["source"]
            .as_str()
            .or(volume.as_str().and_then(|text| text.split(':').next()))
            .map(String::from)
    };
    for service in services.as_object().unwrap().values() {
        let all = |name: &str| service[name].as_array().into_iter().flatten();
        assert!(all("ports").all(|port| port.to_string().contains("127.0.0.1")));
        assert!(all("volumes").all(|volume| std::fs::exists(source(volume).unwrap()).unwrap()));
    }
    let mounted = |service: &str| source(&services[service]["volumes"][0]).unwrap();
    let (folder, [redis, supplier, prometheus]) =
        (tempfile::tempdir().unwrap(), [(); 3].map(|()| free_port()));
    let start = |port, command: &mut Command| {
        Process::listening_on(port, command.current_dir(&folder).stderr(Stdio::null()))
    };
    let local = |port: u16| format!("127.0.0.1:{port}");

    let _redis = start(
        redis,
        Command::new("redis-server").args([
            &mounted("redis"),
            "--bind",
            "127.0.0.1",
            "--port",
            &redis.to_string(),
        ]),
    );
    let words = texts(&services["supplier"]["command"])
        .map(|word| word.replace("0.0.0.0:8000", &local(supplier)));
    let _supplier = start(supplier, Command::new(binary()).args(words));
    let mut scraping =
        std::fs::read_to_string(format!("{}/prometheus.yml", mounted("prometheus"))).unwrap();
    let gateways = ["gateway-1", "gateway-2"].map(|name| {
        let (port, admin, mut command) = (free_port(), free_port(), Command::new(binary()));
        let own = services[name]["environment"].as_object().unwrap().iter();
        command
            .args(["run", "--config", &mounted(name)])
            .envs(own.map(|(name, value)| (name, value.as_str().unwrap())));
        command.envs([
            ("LISTEN", local(port)),
            ("ADMIN_LISTEN", local(admin)),
            ("STATE_DIR", folder.path().join(name).display().to_string()),
        ]);
        command.envs([
            ("REDIS_URL", format!("redis://{}", local(redis))),
            ("SUPPLIER_URL", format!("http://{}", local(supplier))),
        ]);
        scraping = scraping.replace(&format!("{name}:9090"), &local(admin));
        let process = start(admin, &mut command);
        assert!(minibar(&["ready", "--admin", &local(admin)]).0);
        (port, process)
    });
    let mut hotels = (1..).map(|hotel| format!("/hotels/{hotel}"));
    eventually("the gateways share an entry", || {
        let hotel = hotels.next().unwrap();
        let (first, second) = (get(gateways[0].0, &hotel), get(gateways[1].0, &hotel));
        [first.subject(), second.subject()] == ["200", "200"]
            && second.says("detail=l2")
            && first.body == second.body
    });

    // Prometheus takes no variables, so its targets are changed in a copy.
    std::fs::write(folder.path().join("prometheus.yml"), scraping).unwrap();
    std::fs::copy(
        format!("{}/alerts.yml", mounted("prometheus")),
        folder.path().join("alerts.yml"),
    )
    .unwrap();
    let flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address",
        &local(prometheus),
    ];
    let _prometheus = start(prometheus, Command::new("prometheus").args(flags));
    eventually("both are scraped", || {
        get(prometheus, "/api/v1/query?query=count(minibar_l1_bytes)").text().contains(",\"2\"]")
    });
    assert!(get(prometheus, "/api/v1/rules").text().contains("MinibarDown"));
}
