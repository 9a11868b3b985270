//! Gathering an HTTP/2 connection's frames into few writes.
//!
//! h2 writes and flushes each DATA frame by itself, which costs a system call and a TLS record every
//! time. So it writes into a buffer instead, which is sent when the connection has no more to do.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::wire::Io;

/// What is gathered before it must be sent. Four full TLS records.
const CAPACITY: usize = 64 << 10;

thread_local! {
    /// Lent to whichever connection is writing, so that an idle one holds no buffer.
    static SPARE_BUFFER: Cell<Vec<u8>> = Cell::default();
}

/// A stream whose flush does nothing. [`Self::poll_send`] takes its place.
pub struct Corked<S>(Arc<Mutex<State<S>>>);

struct State<S> {
    stream: S,
    gathered: Vec<u8>,
    sent: usize,
}

impl<S: Io> Corked<S> {
    /// Two handles to one stream: one for h2, and one to send with.
    pub fn pair(stream: S) -> (Self, Self) {
        let state = Arc::new(Mutex::new(State { stream, gathered: Vec::new(), sent: 0 }));
        (Self(Arc::clone(&state)), Self(state))
    }

    /// Sends all that has been written.
    pub fn poll_send(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.lock().poll_send(context)
    }
}

impl<S: Io> State<S> {
    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, gathered, sent } = self;
        if gathered.is_empty() {
            return Poll::Ready(Ok(()));
        }
        while *sent < gathered.len() {
            match ready!(Pin::new(&mut *stream).poll_write(context, &gathered[*sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => *sent += written,
            }
        }
        ready!(Pin::new(stream).poll_flush(context))?;
        gathered.clear();
        *sent = 0;
        SPARE_BUFFER.set(std::mem::take(gathered));
        Poll::Ready(Ok(()))
    }
}

impl<S: Io> AsyncRead for Corked<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().stream).poll_read(context, buffer)
    }
}

impl<S: Io> AsyncWrite for Corked<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.0.lock();
        if state.gathered.len() == CAPACITY {
            ready!(state.poll_send(context))?;
        }
        let gathered = &mut state.gathered;
        if gathered.capacity() == 0 {
            *gathered = SPARE_BUFFER.take();
        }
        let before = gathered.len();
        for piece in pieces {
            gathered.extend_from_slice(&piece[..piece.len().min(CAPACITY - gathered.len())]);
        }
        Poll::Ready(Ok(gathered.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        ready!(state.poll_send(context))?;
        Pin::new(&mut state.stream).poll_shutdown(context)
    }
}
