use std::io::Write;

use crate::harness::*;

#[test]
fn small_replies_shrink_in_redis_and_clients_never_see_how() {
    let reply = |path: &str| corpus::offer(path[1..].parse().unwrap()).to_string().into_bytes();
    let origin = Origin::new(move |request, number, wire| {
        if number % 2 == 0 {
            return wire.reply(200, &[], reply(request.subject()));
        }
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), <_>::default());
        gzip.write_all(&reply(request.subject())).unwrap();
        wire.reply(200, &["Content-Encoding: gzip"], gzip.finish().unwrap());
    });
    let redis = Redis::start();
    let yaml = format!("compression: {{dictionaries: true}}\n{}", redis.yaml());
    // With jitter, an entry from before the dictionary could rightly outlive it.
    let [a, b] = [(); 2].map(|()| Node::start(&origin, "{ttl: 1h, jitter: 0%}", &yaml));
    let stored_bytes = |ids: std::ops::Range<usize>| {
        let total = |kind| {
            let series = format!("minibar_body_{kind}_bytes_total{{route=\"main\"}}");
            a.try_metric(&series).unwrap_or(0.0)
        };
        let (stored, plain) = (total("stored"), total("plain"));
        let sent: usize = ids.map(|id| a.get(&format!("/{id}")).body.len()).sum();
        eventually("all are written", || total("plain") == plain + sent as f64);
        total("stored") - stored
    };
    let without = stored_bytes(0..32);
    a.await_metric("minibar_dictionaries_total{result=\"adopted\"} 1");
    let with = stored_bytes(100..132);
    assert!(with * 2.0 < without, "{with} against {without}");

    for path in ["/100", "/101"] {
        assert_eq!(b.get(path).expect("detail=l2").body, reply(path));
        let packed = b.call(&format!("GET {path}"), &["Accept-Encoding: zstd"], "");
        assert_eq!(zstd::decode_all(&packed.body[..]).unwrap(), reply(path));
    }
    let [dictionary] = redis.run::<[String; 1]>(&["KEYS", "minibar:dictionary:*"]);
    let life = |name: &String| redis.run::<i64>(&["PTTL", name]);
    assert!(redis.entries(64).iter().map(life).max() < Some(life(&dictionary)));

    redis.run::<()>(&["SET", &dictionary, "damaged"]);
    let late = Node::start(&origin, "{ttl: 1h}", &redis.yaml());
    assert_eq!(late.get("/120").expect("stored").body, reply("/120"));
}
