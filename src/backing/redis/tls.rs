//! TLS for `rediss://`, through rustls.

use std::io;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::RedisStore;
use super::connection::Stream;
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct Tls {
    /// The authorities to trust in place of the system's.
    roots: Option<Vec<CertificateDer<'static>>>,
    identity: Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>,
}

impl RedisStore {
    /// Trusts only the authorities whose certificates are in this PEM text. The default is the
    /// system's, or those that `SSL_CERT_FILE` names. It needs the feature `redis-tls`.
    pub fn root_certificates(mut self, pem: &[u8]) -> Result<Self> {
        self.require_tls()?;
        self.tls.roots = Some(certificates(pem)?);
        Ok(self)
    }

    /// Shows the server a certificate, as Redis asks by default. Both it and its private key are
    /// PEM text. It needs the feature `redis-tls`.
    pub fn client_certificate(mut self, chain: &[u8], key: &[u8]) -> Result<Self> {
        self.require_tls()?;
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|error| Error::invalid(format!("bad private key: {error}")))?;
        self.tls.identity = Some((certificates(chain)?, key));
        Ok(self)
    }

    fn require_tls(&self) -> Result<()> {
        match self.server.addr() {
            redis::ConnectionAddr::TcpTls { .. } => Ok(()),
            _ => Err(Error::invalid("certificates need a URL that starts with `rediss://`")),
        }
    }
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| Error::invalid("that is not the PEM text of a certificate"))
}

impl Tls {
    pub fn secure(&self, host: &str, mut stream: Box<dyn Stream>) -> io::Result<Box<dyn Stream>> {
        let refused = |error: &dyn std::fmt::Display| {
            io::Error::new(io::ErrorKind::ConnectionRefused, format!("TLS failed: {error}"))
        };
        let name = ServerName::try_from(host.to_owned()).map_err(|error| refused(&error))?;
        let session = self.config().and_then(|config| ClientConnection::new(config.into(), name));
        let mut session = session.map_err(|error| refused(&error))?;
        session.complete_io(&mut stream).map_err(|error| refused(&error))?;
        Ok(Box::new(StreamOwned::new(session, stream)))
    }

    fn config(&self) -> Result<ClientConfig, rustls::Error> {
        let mut roots = RootCertStore::empty();
        let native = || rustls_native_certs::load_native_certs().certs;
        roots.add_parsable_certificates(self.roots.clone().unwrap_or_else(native));
        #[allow(deprecated, reason = "a program that needs more can install another provider")]
        let ring = || Arc::new(rustls::crypto::ring::default_provider());
        let provider = CryptoProvider::get_default().cloned().unwrap_or_else(ring);
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        match &self.identity {
            Some((chain, key)) => builder.with_client_auth_cert(chain.clone(), key.clone_key()),
            None => Ok(builder.with_no_client_auth()),
        }
    }
}
