//! HTTP and TLS, towards clients and towards suppliers.

mod http1;
mod http2;
mod listeners;
mod proxying;
mod tls;
