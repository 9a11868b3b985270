//! `minibar demo`: a gateway in front of a slow, made-up hotel supplier.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use axum::extract::Path;
use axum::response::IntoResponse;
use axum::{Json, Router, routing};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use crate::server;

async fn hotel(Path(id): Path<u32>) -> impl IntoResponse {
    tokio::time::sleep(Duration::from_millis(800)).await;
    let offer =
        json!({"hotel": id, "room": "double", "price": fastrand::u32(80..400), "currency": "EUR"});
    ([("surrogate-key", format!("hotel:{id}"))], Json(offer))
}

async fn serve_supplier(listener: TcpListener) -> std::io::Result<()> {
    axum::serve(listener, Router::new().route("/hotels/{id}", routing::get(hotel))).await
}

/// Runs only the supplier. docker-compose.yml puts two gateways in front of it.
pub fn run_supplier(address: SocketAddr) -> anyhow::Result<()> {
    Runtime::new()?.block_on(async {
        let listener = TcpListener::bind(address).await;
        Ok(serve_supplier(listener.with_context(|| format!("cannot listen on {address}"))?).await?)
    })
}

pub fn run() -> anyhow::Result<()> {
    let runtime = Runtime::new()?;
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
    let url = format!("http://{}", listener.local_addr()?);
    runtime.spawn(serve_supplier(listener));

    let config =
        crate::single_route_config(server::free_address(8080)?, &url, &json!({"ttl": "5m"}))?;
    server::run(config, server::Launch::default(), |proxy, admin| {
        let search = format!("curl -i http://{proxy}/hotels/6619");
        println!("A miss, which waits for the supplier:\n  {search}\nA hit:\n  {search}");
        println!("A purge:\n  curl -d '{{\"tags\":[\"hotel:6619\"]}}' http://{admin}/v1/purge");
        println!("A miss again, with a new price:\n  {search}");
        println!("The status page:\n  http://{admin}/\nCtrl-C ends the demo.");
    })
}
