//! Certificates and keys, for both ends of TLS.

use crate::Malformed;
use std::io;
use std::sync::Arc;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor, TlsConnector, TlsStream};

/// A peer's certificate, which one of our authorities has signed.
#[derive(Clone, Debug)]
pub struct Certificate(Arc<CertificateDer<'static>>);

impl Certificate {
    /// Whether the certificate is for this domain.
    pub fn names(&self, domain: &str) -> bool {
        let (parsed, name) = (ParsedCertificate::try_from(&*self.0), ServerName::try_from(domain));
        parsed.ok().zip(name.ok()).is_some_and(|(parsed, name)| {
            rustls::client::verify_server_name(&parsed, &name).is_ok()
        })
    }

    /// The certificate's DER form.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// A certificate that has been checked elsewhere, in DER.
    pub fn vouched_for(bytes: Vec<u8>) -> Self {
        Self(Arc::new(bytes.into()))
    }

    /// What the peer of a connection has shown.
    pub fn of(stream: &TlsStream<TcpStream>) -> Option<Self> {
        Some(Self(Arc::new(stream.get_ref().1.peer_certificates()?.first()?.clone())))
    }
}

/// Our own certificate, and the authorities that we believe. It speaks TLS 1.2 and 1.3.
#[derive(Clone)]
pub struct Tls {
    /// The configuration that asks for no client certificate, and the one that does.
    servers: Option<[Arc<ServerConfig>; 2]>,
    client: Option<Arc<ClientConfig>>,
    own: Option<Certificate>,
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Tls(..)")
    }
}

fn certificates(pem: &[u8], whose: &str) -> Result<Vec<CertificateDer<'static>>, Malformed> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    found
        .filter(|found| !found.is_empty())
        .ok_or_else(|| format!("{whose} file holds no certificate in PEM").into())
}

impl Tls {
    /// Reads our certificate and the authorities. `own` is a chain of certificates and its key. All
    /// three are in PEM.
    pub fn new(own: Option<(&[u8], &[u8])>, authorities: Option<&[u8]>) -> Result<Self, Malformed> {
        let own = own.map(|(chain, key)| {
            let key = PrivateKeyDer::from_pem_slice(key)
                .or(Err("the key's file holds no unencrypted private key in PEM"))?;
            Ok::<_, Malformed>((certificates(chain, "the certificate's")?, key))
        });
        let (own, mut roots) = (own.transpose()?, RootCertStore::empty());
        for authority in authorities
            .map(|pem| certificates(pem, "the authorities'"))
            .transpose()?
            .into_iter()
            .flatten()
        {
            roots
                .add(authority)
                .map_err(|error| format!("an authority's certificate cannot be used: {error}"))?;
        }
        Self::configured(own, Arc::new(roots))
            .map_err(|error| format!("the key does not fit the certificate: {error}").into())
    }

    fn configured(
        own: Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>,
        roots: Arc<RootCertStore>,
    ) -> Result<Self, rustls::Error> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots.clone());
        let Some((chain, key)) = own else {
            return Ok(Self {
                servers: None,
                client: Some(client.with_no_client_auth().into()),
                own: None,
            });
        };
        let server = |verifier| {
            ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(verifier)
                .with_single_cert(chain.clone(), key.clone_key())
        };
        // Clients prove themselves by digest, so only a partner has to show a certificate.
        let asking = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .allow_unauthenticated()
            .build();
        let plain = WebPkiClientVerifier::no_client_auth;
        let servers =
            Some([server(plain())?.into(), server(asking.unwrap_or_else(|_| plain()))?.into()]);
        Ok(Self {
            servers,
            own: chain.first().cloned().map(|own| Certificate(Arc::new(own))),
            client: Some(client.with_client_auth_cert(chain, key)?.into())
                .filter(|_| !roots.is_empty()),
        })
    }

    /// Whether our own certificate is for this name.
    pub fn names(&self, name: &str) -> bool {
        self.own.as_ref().is_some_and(|own| own.names(name))
    }

    /// Lets the process's other users of rustls have the same ciphers.
    pub fn install_provider() {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }

    /// The server's side of a handshake, in which it may ask for the peer's certificate.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        asks: bool,
    ) -> io::Result<TlsStream<S>> {
        let servers = self.servers.as_ref().ok_or(io::Error::other("there is no certificate"))?;
        TlsAcceptor::from(servers[usize::from(asks)].clone()).accept(stream).await.map(Into::into)
    }

    /// The server's side of a handshake, whose costly step runs on a blocking thread once it has the `turn`.
    pub(super) async fn accept_in_turn(
        &self,
        stream: TcpStream,
        turn: &Mutex<()>,
    ) -> io::Result<TlsStream<TcpStream>> {
        let [_, asking] =
            self.servers.clone().ok_or(io::Error::other("there is no certificate"))?;
        let greeted = LazyConfigAcceptor::new(Default::default(), stream).await?;
        let signed = {
            let _turn = turn.lock().await;
            tokio::task::spawn_blocking(|| greeted.into_stream(asking)).await?
        };
        signed.await.map(Into::into)
    }

    /// The client's side of a handshake, in which the peer must prove this name.
    pub async fn connect(
        &self,
        stream: TcpStream,
        name: String,
    ) -> io::Result<TlsStream<TcpStream>> {
        let client =
            self.client.clone().ok_or(io::Error::other("there is no authority to check it by"))?;
        TlsConnector::from(client)
            .connect(name.try_into().map_err(io::Error::other)?, stream)
            .await
            .map(Into::into)
    }
}
