//! Nothing outside the process can make a fetch panic, so this scenario uses the library.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cache_core::origin::{Call, Origin, OriginError, OriginResponse};
use cache_core::request::Request;
use cache_core::{Cache, CachedRoute, Node, metrics};
use minibar_config::Config;

struct PanicsOnce(AtomicUsize);

#[async_trait::async_trait]
impl Origin for PanicsOnce {
    async fn call(&self, _: Call<'_>) -> Result<OriginResponse, OriginError> {
        if self.0.fetch_add(1, SeqCst) > 0 {
            return Err(OriginError::Unreachable);
        }
        while metrics::WAITING.get() == 0 {
            tokio::task::yield_now().await;
        }
        panic!("the leader's fetch");
    }
}

#[tokio::test]
async fn a_waiter_takes_over_from_a_fetch_that_panics() {
    let yaml = "{upstreams: {a: {url: 'http://a.example'}}, routes: {upstream: a, cache: {}}}";
    let config = Config::parse(yaml).unwrap().config;
    let node =
        Node { name: "a".into(), address: "a".into(), state_dir: "unused".into(), overlaps: false };
    let (cache, origin) =
        (Cache::start(&config, &node).await.unwrap(), Arc::new(PanicsOnce(0.into())));
    let route = CachedRoute::new(&cache, &config, &config.routes[0], origin).unwrap().unwrap();
    let request = Request::new(http::Method::GET, "/").unwrap();
    let serve =
        || async { route.serve(request.as_ref(), || request.clone()).await.unwrap().reply.err() };
    let replies = futures::future::join(serve(), serve()).await;
    assert_eq!(replies, (Some(OriginError::Internal), Some(OriginError::Unreachable)));
}
