//! deploy/kubernetes without a cluster: the pod's mounts, variables and probes, under a plain process.

use std::process::{Command, Stdio};

use serde::Deserialize;
use serde_json::Value;

use crate::harness::*;

fn manifests() -> Vec<Value> {
    let files = std::fs::read_dir(in_repository("deploy/kubernetes")).unwrap();
    let texts = files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap());
    let documents = |text: String| -> Vec<_> {
        serde_yaml::Deserializer::from_str(&text)
            .map(|one| Value::deserialize(one).unwrap())
            .collect()
    };
    texts.flat_map(documents).collect()
}

fn find<'a>(all: &'a [Value], kind: &str, name: &Value) -> &'a Value {
    all.iter().find(|one| one["kind"] == kind && one["metadata"]["name"] == *name).unwrap()
}

fn named<'a>(list: &'a Value, name: &Value) -> Option<&'a Value> {
    list.as_array().unwrap().iter().find(|item| item["name"] == *name)
}

fn get(port: u16, target: &str) -> Message {
    let mut wire = Wire::to(port);
    wire.send(&format!("GET {target} HTTP/1.1"), &["Host: 127.0.0.1"], "");
    wire.read().unwrap()
}

#[test]
fn the_services_and_the_budget_select_the_pods() {
    let all = manifests();
    let set = &find(&all, "StatefulSet", &"minibar".into())["spec"];
    let (labels, pod) = (&set["template"]["metadata"]["labels"], &set["template"]["spec"]);
    let budget = &find(&all, "PodDisruptionBudget", &"minibar".into())["spec"];
    assert_eq!([&set["selector"]["matchLabels"], &budget["selector"]["matchLabels"]], [labels; 2]);
    for name in [&set["serviceName"], &"minibar".into()] {
        let service = &find(&all, "Service", name)["spec"];
        assert_eq!(service["selector"], *labels);
        assert!(
            named(&pod["containers"][0]["ports"], &service["ports"][0]["targetPort"]).is_some()
        );
    }
    let user = format!("USER {}\n", pod["securityContext"]["runAsUser"]);
    assert!(repository_file("Dockerfile").contains(&user));
}

#[test]
fn the_mounted_config_starts_a_node_that_passes_its_probes_and_stops_gently() {
    let (all, root) = (manifests(), tempfile::tempdir().unwrap());
    let set = &find(&all, "StatefulSet", &"minibar".into())["spec"];
    let pod = &set["template"]["spec"];
    let container = &pod["containers"][0];
    let (redis, origin) = (Redis::start(), Origin::counting(&[]));
    let [proxy, admin] = [(); 2].map(|()| free_port());

    // What differs from a pod: the mounts are under `root`, and the addresses are on loopback.
    let mounts = container["volumeMounts"].as_array().unwrap();
    let mut changes = vec![("https://api.supplier.example".to_owned(), origin.url.clone())];
    for (name, port) in [("proxy", proxy), ("admin", admin)] {
        let declared = &named(&container["ports"], &name.into()).unwrap()["containerPort"];
        changes.push((format!("0.0.0.0:{declared}"), format!("127.0.0.1:{port}")));
    }
    let paths = mounts.iter().map(|mount| mount["mountPath"].as_str().unwrap());
    changes.extend(paths.map(|path| (path.to_owned(), format!("{}{path}", root.path().display()))));
    let local = |text: &Value| {
        let text = text.as_str().unwrap().to_owned();
        changes.iter().fold(text, |text, (old, new)| text.replace(old, new))
    };
    let mut secrets = String::new();
    for mount in mounts {
        let folder = local(&mount["mountPath"]);
        std::fs::create_dir_all(&folder).unwrap();
        let Some(volume) = named(&pod["volumes"], &mount["name"]) else {
            assert_eq!(set["volumeClaimTemplates"][0]["metadata"]["name"], mount["name"]);
            continue;
        };
        let files = match &volume["secret"]["secretName"] {
            Value::Null => &find(&all, "ConfigMap", &volume["configMap"]["name"])["data"],
            name => {
                secrets.clone_from(&folder);
                &find(&all, "Secret", name)["stringData"]
            }
        };
        for (name, text) in files.as_object().unwrap() {
            std::fs::write(format!("{folder}/{name}"), local(text)).unwrap();
        }
    }
    let mut command = Command::new(binary());
    command.args(container["args"].as_array().unwrap().iter().map(local));
    command.env(container["env"][0]["name"].as_str().unwrap(), "minibar-0");

    let (started, said) = run(&mut command);
    assert!(!started && said.contains("admin.token: is empty"), "{said}");
    std::fs::write(format!("{secrets}/admin-token"), "sesame\n").unwrap();
    std::fs::write(format!("{secrets}/redis-url"), format!("redis://127.0.0.1:{}", redis.port))
        .unwrap();
    let mut node = Process::listening_on(admin, command.stderr(Stdio::null()));

    let probe = |kind: &str| {
        let call = &container[kind]["httpGet"];
        assert_eq!(call["port"], "admin");
        get(admin, call["path"].as_str().unwrap()).subject() == "200"
    };
    assert!(["startupProbe", "readinessProbe", "livenessProbe"].into_iter().all(probe));
    get(proxy, "/hotels/1").expect("stored");
    let flags = ["nodes", "--token", "sesame", "--admin", &admin.to_string()];
    eventually("it has joined the fleet", || minibar(&flags).1.contains("minibar-0"));
    assert!(root.path().join("var/lib/minibar").read_dir().unwrap().next().is_some());

    let config = &find(&all, "ConfigMap", &"minibar".into())["data"]["minibar.yaml"];
    let config: Value = serde_yaml::from_str(config.as_str().unwrap()).unwrap();
    let delay = minibar_config::parse_duration(config["limits"]["stop_delay"].as_str().unwrap());
    assert!(pod["terminationGracePeriodSeconds"].as_u64().unwrap() > delay.unwrap().as_secs() + 60);
    node.signal("TERM");
    eventually("it is not ready", || !probe("readinessProbe"));
    assert!(probe("livenessProbe"));
    get(proxy, "/hotels/1").expect("hit");
    node.signal("TERM");
    node.await_success();
}
