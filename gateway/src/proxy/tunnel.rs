//! An upgraded connection, such as a WebSocket.
//!
//! Pingora's own relay ends the tunnel at once if the 101 arrives before it has noted that the
//! request had no body, so the gateway carries these itself.

use cache_core::outcome::Outcome;
use pingora_core::Result;
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_http::ResponseHeader;
use pingora_proxy::Session;

/// Passes the 101 on, and then bytes both ways until either side closes.
pub async fn carry(
    client: &mut Session,
    mut origin: Box<HttpSession>,
    mut head: ResponseHeader,
    outcome: Outcome,
) -> Result<()> {
    super::reply::label(&mut head, outcome)?;
    client.set_read_timeout(None);
    client.write_response_header(Box::new(head), false).await?;
    origin.maybe_upgrade_body_writer();
    loop {
        tokio::select! {
            sent = client.read_request_body() => match sent? {
                Some(bytes) => _ = origin.write_body(&bytes).await?,
                None => return Ok(()),
            },
            answered = origin.read_body_bytes() => match answered? {
                Some(bytes) => client.as_downstream_mut().write_response_body(bytes, false).await?,
                None => return Ok(()),
            },
        }
    }
}
