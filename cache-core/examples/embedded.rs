//! The cache inside another program: `cargo run -p minibar-cache-core --example embedded`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use cache_core::origin::{Call, Origin, OriginError, OriginResponse};
use cache_core::purge::{Event, Purge};
use cache_core::request::Request;
use cache_core::{Cache, CachedRoute, Node, Reply};
use http::{HeaderMap, Method, StatusCode};
use minibar_config::Config;

/// The library calls no URL itself, but a route's upstream is part of its keys.
const CONFIG: &str = "
upstreams: {supplier: {url: 'https://api.supplier.example'}}
routes:
  - upstream: supplier
    cache: {ttl: 60s, tags: [{name: hotel, from: query, select: hotel}]}
";

/// Stands for your own HTTP client. Its price rises with every call.
struct Supplier(AtomicU32);

#[async_trait]
impl Origin for Supplier {
    async fn call(&self, _: Call<'_>) -> Result<OriginResponse, OriginError> {
        let price = format!("{} EUR", self.0.fetch_add(10, Relaxed));
        let body = Box::new(Bytes::from(price));
        Ok(OriginResponse { status: StatusCode::OK, headers: HeaderMap::new(), body })
    }
}

async fn search(route: &Arc<CachedRoute>) -> Result<String, Box<dyn std::error::Error>> {
    let request = Request::new(Method::GET, "/offers?hotel=6619")?;
    let served =
        route.serve(request.as_ref(), || request.clone()).await.or(Err("not cacheable"))?;
    let body = match served.reply? {
        Reply::Stored(stored) => stored.body,
        Reply::Whole(_, _, body) => body,
        Reply::Streamed(mut response) => response.body.chunk().await?.unwrap_or_default(),
    };
    Ok(format!("{}: {}", served.outcome.label(), str::from_utf8(&body)?))
}

async fn tour() -> Result<[String; 3], Box<dyn std::error::Error>> {
    let config = Config::parse(CONFIG)?.config;
    let (name, address) = ("example".to_owned(), "example".to_owned());
    let node = Node { name, address, state_dir: std::env::temp_dir(), overlaps: false };
    let cache = Cache::start(&config, &node).await?;
    let route =
        CachedRoute::new(&cache, &config, &config.routes[0], Arc::new(Supplier(100.into())))?;
    let route = route.ok_or("the route has no `cache`")?;

    let (miss, hit) = (search(&route).await?, search(&route).await?);
    let purge = Purge { tags: vec!["hotel:6619".into()], ..Purge::default() };
    cache.purges.submit(Event::new(purge, None, None), Duration::from_secs(2)).await?;
    let after_purge = search(&route).await?;
    cache.shut_down().await;
    Ok([miss, hit, after_purge])
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("{}", tour().await?.join("\n"));
    Ok(())
}

#[tokio::test]
async fn a_miss_a_hit_and_a_new_price() {
    assert_eq!(tour().await.unwrap(), ["miss: 100 EUR", "l1: 100 EUR", "miss: 110 EUR"]);
}
