//! A private authority, and an origin that speaks TLS and HTTP/2.

use std::convert::Infallible;
use std::sync::Arc;

use http_body_util::BodyExt;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{CipherSuite, ClientConfig, NamedGroup, RootCertStore, ServerConfig};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite};

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
    /// The file of its own certificate.
    pub ca: String,
}

impl Authority {
    pub fn new() -> Self {
        let (mut params, folder) = (CertificateParams::default(), tempfile::tempdir().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let ca = folder.path().join("ca").display().to_string();
        std::fs::write(&ca, issuer.pem()).unwrap();
        Self { issuer, folder, ca }
    }

    /// The files of a new certificate and its key.
    pub fn issue(&self, name: &str) -> [String; 2] {
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new([name.into()]).unwrap().signed_by(&key, &self.issuer);
        [("crt", cert.unwrap().pem()), ("key", key.serialize_pem())].map(|(kind, pem)| {
            let file = self.folder.path().join(format!("{name}.{kind}"));
            std::fs::write(&file, pem).unwrap();
            file.display().to_string()
        })
    }

    /// A client of TLS 1.3 with AES-128-GCM, which offers `groups` in their order and resumes no
    /// session.
    #[allow(deprecated, reason = "ring is the provider that is linked")]
    pub fn client(&self, groups: &[NamedGroup]) -> Arc<ClientConfig> {
        let (mut roots, mut provider) =
            (RootCertStore::empty(), rustls::crypto::ring::default_provider());
        roots.add(self.issuer.der().clone()).unwrap();
        provider.cipher_suites.retain(|it| it.suite() == CipherSuite::TLS13_AES_128_GCM_SHA256);
        let known = |name: &NamedGroup| provider.kx_groups.iter().find(|it| it.name() == *name);
        provider.kx_groups = groups.iter().filter_map(known).copied().collect();
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder = builder.with_protocol_versions(&[&rustls::version::TLS13]).unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.resumption = rustls::client::Resumption::disabled();
        config.into()
    }

    /// For a server called `name`, which insists on a client's certificate.
    #[allow(deprecated, reason = "ring is the provider that is linked")]
    pub fn server(&self, name: &str) -> ServerConfig {
        _ = rustls::crypto::ring::default_provider().install_default();
        let ([cert, key], mut roots) = (self.issue(name), RootCertStore::empty());
        roots.add(self.issuer.der().clone()).unwrap();
        let clients = WebPkiClientVerifier::builder(roots.into()).build().unwrap();
        let (cert, key) = (CertificateDer::from_pem_file(cert), PrivateKeyDer::from_pem_file(key));
        let server = ServerConfig::builder().with_client_cert_verifier(clients);
        let mut server = server.with_single_cert(vec![cert.unwrap()], key.unwrap()).unwrap();
        server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        server
    }
}

/// Answers with the version, the name asked for in TLS, the path and the size of the body that it
/// got. Without `tls` it speaks HTTP/2 outright. Returns its port.
pub fn modern_origin(tls: Option<ServerConfig>) -> u16 {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port();
    let acceptor = tls.map(|tls| tokio_rustls::TlsAcceptor::from(Arc::new(tls)));
    let accept = async move {
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        while let Ok((stream, _)) = listener.accept().await {
            let Some(acceptor) = &acceptor else {
                tokio::spawn(serve(stream, true, "-".into()));
                continue;
            };
            if let Ok(stream) = acceptor.accept(stream).await {
                let tls = stream.get_ref().1;
                let (is_http2, name) = (tls.alpn_protocol() == Some(b"h2"), tls.server_name());
                let name = name.unwrap_or("-").to_owned();
                tokio::spawn(serve(stream, is_http2, name));
            }
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    std::thread::spawn(move || runtime.block_on(accept));
    port
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    is_http2: bool,
    name: String,
) {
    let service = hyper::service::service_fn(|request: http::Request<hyper::body::Incoming>| {
        let told = format!("{:?} {name} {}", request.version(), request.uri().path());
        async move {
            let size = request.collect().await.unwrap().to_bytes().len();
            Ok::<_, Infallible>(http::Response::new(format!("{told} {size}")))
        }
    });
    _ = match is_http2 {
        true => {
            http2::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(stream), service)
                .await
        }
        false => http1::Builder::new().serve_connection(TokioIo::new(stream), service).await,
    };
}
