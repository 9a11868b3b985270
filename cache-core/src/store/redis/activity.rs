//! What a connection has received, so that a time-out can tell a slow link from a silent server.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

#[derive(Clone, Copy)]
pub(super) struct Received {
    /// In the connection's whole life.
    pub bytes: u64,
    /// When the server last showed a sign of life.
    pub at: Instant,
}

/// A handle on one connection's count. Clones share it.
#[derive(Clone)]
pub(super) struct Activity(Arc<Mutex<Received>>);

impl Activity {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Received { bytes: 0, at: Instant::now() })))
    }

    pub fn received(&self) -> Received {
        *self.0.lock()
    }

    fn add(&self, bytes: usize) {
        let mut received = self.0.lock();
        *received = Received { bytes: received.bytes + bytes as u64, at: Instant::now() };
    }

    /// Counts what arrives on a socket that has just connected.
    pub fn watch<S>(&self, socket: S) -> Watched<S> {
        self.add(0);
        Watched { socket, activity: self.clone() }
    }
}

pub(super) struct Watched<S> {
    socket: S,
    activity: Activity,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let result = Pin::new(&mut self.socket).poll_read(context, buffer);
        if buffer.filled().len() > before {
            self.activity.add(buffer.filled().len() - before);
        }
        result
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
