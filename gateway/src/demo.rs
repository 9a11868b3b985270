//! `minibar demo`: a gateway in front of a slow, made-up hotel supplier.

use std::time::Duration;

use axum::extract::Path;
use axum::response::IntoResponse;
use axum::{Json, Router, routing};
use serde_json::json;

use crate::server;

async fn hotel(Path(id): Path<u32>) -> impl IntoResponse {
    tokio::time::sleep(Duration::from_millis(800)).await;
    let offer =
        json!({"hotel": id, "room": "double", "price": fastrand::u32(80..400), "currency": "EUR"});
    ([("surrogate-key", format!("hotel:{id}"))], Json(offer))
}

pub fn run() -> anyhow::Result<()> {
    let supplier = tokio::runtime::Runtime::new()?;
    let listener = supplier.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
    let url = format!("http://{}", listener.local_addr()?);
    supplier.spawn(
        axum::serve(listener, Router::new().route("/hotels/{id}", routing::get(hotel)))
            .into_future(),
    );

    let config = crate::one_route(server::free_address(8080)?, &url, &json!({"ttl": "5m"}))?;
    server::run(config, None, |proxy, admin| {
        let search = format!("curl -i http://{proxy}/hotels/6619");
        println!("A miss, which waits for the supplier:\n  {search}\nA hit:\n  {search}");
        println!("A purge:\n  curl -d '{{\"tags\":[\"hotel:6619\"]}}' http://{admin}/v1/purge");
        println!("A miss again, with a new price:\n  {search}\nCtrl-C ends the demo.");
    })
}
