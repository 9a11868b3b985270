//! Where a request came from, and the request as the origin is to see it.

use std::net::{IpAddr, SocketAddr};

use cache_core::request::Request;
use cache_core::{CachedRoute, rfc};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use minibar_config::Network;

use super::Peer;
use crate::downstream::VIA;
use crate::telemetry::Trace;

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub struct Hops {
    peer: IpAddr,
    /// The peer is a listed proxy, whose word counts.
    trusted: bool,
    /// The nearest address that is no listed proxy.
    pub client: IpAddr,
}

impl Hops {
    /// Also gives `request` the scheme and host that the client used.
    pub(super) fn read(request: &mut Request, peer: Peer, proxies: &[Network]) -> Self {
        drop_connection_options(&mut request.headers);
        request.https = peer.is_tls;
        let listed = |address: &IpAddr| proxies.iter().any(|network| network.contains(address));
        let (peer, mut client) = (peer.address, peer.address);
        if !listed(&peer) {
            return Self { peer, trusted: false, client };
        }
        // The last word is the nearest proxy's. An earlier one may be the client's own.
        if let Some(scheme) = rfc::list(&request.headers, PROTO).last() {
            request.https = scheme.eq_ignore_ascii_case("https");
        }
        let is_host =
            |host: &&str| host.parse::<http::uri::Authority>().is_ok() && !host.contains('@');
        if let Some(host) = rfc::list(&request.headers, HOST).last().filter(is_host) {
            host.clone_into(&mut request.authority);
        }
        for hop in rfc::list(&request.headers, FOR).collect::<Vec<_>>().into_iter().rev() {
            let with_port = || hop.parse().ok().map(|address: SocketAddr| address.ip());
            match hop.parse().ok().or_else(with_port) {
                Some(address) if listed(&client) => client = address.to_canonical(),
                _ => break,
            }
        }
        Self { peer, trusted: true, client }
    }
}

/// For a reply that others may get. The origin learns no host or scheme beyond the key, or a caller
/// could poison an entry. A request that the gateway makes itself has no `hops`.
pub fn shared(
    request: &Request,
    route: &CachedRoute,
    hops: Option<&Hops>,
    trace: &Trace,
) -> Request {
    let host = route.keys.keyed_authority(request.as_ref().target);
    relabelled(request, host, hops, trace, false)
}

/// For a reply that this caller alone will get.
pub(super) fn private(request: &Request, hops: &Hops, trace: &Trace) -> Request {
    relabelled(request, Some(&request.authority), Some(hops), trace, hops.trusted)
}

fn relabelled(
    request: &Request,
    host: Option<&str>,
    hops: Option<&Hops>,
    trace: &Trace,
    keep_claims: bool,
) -> Request {
    let chain = hops.map(|Hops { peer, trusted, .. }| {
        let earlier = rfc::list(&request.headers, FOR).filter(|_| *trusted);
        earlier.flat_map(|hop| [hop, ", "]).collect::<String>() + &peer.to_string()
    });
    let mut forwarded = request.clone();
    let headers = &mut forwarded.headers;
    rfc::strip_hop_by_hop(headers);
    let is_claim = |name: &&HeaderName| {
        let name = name.as_str();
        name.starts_with("x-forwarded-") || matches!(name, "forwarded" | "x-real-ip")
    };
    let claims = headers.keys().filter(is_claim).filter(|_| !keep_claims);
    for name in claims.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    headers.remove(header::EXPECT);
    headers.reserve(5);
    let scheme = Some(if request.https { "https" } else { "http" });
    for (name, value) in [(FOR, chain.as_deref()), (HOST, host), (PROTO, scheme)] {
        if let Some(value) = value.and_then(|value| HeaderValue::from_str(value).ok()) {
            headers.insert(name, value);
        }
    }
    headers.append(header::VIA, HeaderValue::from_static(VIA));
    trace.pass_on(headers);
    forwarded
}

/// Drops the headers that `Connection` names. The origin will not see them, so if the key did, a
/// caller could store a reply under another tenant or variant than the one it was made for.
fn drop_connection_options(headers: &mut HeaderMap) {
    const FRAMING: [&str; 5] =
        ["connection", "content-length", "host", "transfer-encoding", "upgrade"];
    let named = rfc::list(headers, header::CONNECTION).filter(|name| headers.contains_key(*name));
    let named: Vec<_> =
        named.map(str::to_ascii_lowercase).filter(|name| !FRAMING.contains(&&**name)).collect();
    for name in named {
        headers.remove(name);
    }
}
