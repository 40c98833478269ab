//! TLS from PEM files, which may be replaced while the station runs.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::config::{ConfigError, TlsConfig, read_text};

/// A handshake looks at the files again if they were last read this long ago.
const RECHECK: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Tls(TlsAcceptor);

impl Tls {
    pub fn load(files: &TlsConfig) -> Result<Tls, ConfigError> {
        Tls::rechecking(files, RECHECK)
    }

    fn rechecking(files: &TlsConfig, recheck: Duration) -> Result<Tls, ConfigError> {
        let pem = read(files)?;
        let state = State { certified: certify(files, &pem)?, seen: Ok(pem), read_at: Instant::now() };
        let mut config = ServerConfig::builder_with_provider(Arc::new(provider()))
            .with_safe_default_protocol_versions()
            .map_err(|error| ConfigError(format!("cannot set up TLS: {error}")))?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(Reloader {
                files: files.clone(),
                recheck,
                state: Mutex::new(state),
            }));
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Tls(Arc::new(config).into()))
    }

    /// It follows the files by itself, so one serves for as long as the station runs.
    pub fn acceptor(&self) -> TlsAcceptor {
        self.0.clone()
    }
}

#[derive(PartialEq)]
struct Pem {
    certificates: String,
    key: String,
}

struct Reloader {
    files: TlsConfig,
    recheck: Duration,
    state: Mutex<State>,
}

struct State {
    certified: Arc<CertifiedKey>,
    /// Compared by content, since times and sizes can stay the same. A bad pair is reported once.
    seen: Result<Pem, ConfigError>,
    read_at: Instant,
}

impl fmt::Debug for Reloader {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(formatter)
    }
}

impl ResolvesServerCert for Reloader {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let mut state = self.state.lock();
        if state.read_at.elapsed() >= self.recheck {
            state.read_at = Instant::now();
            state.follow(&self.files);
        }
        Some(state.certified.clone())
    }
}

impl State {
    fn follow(&mut self, files: &TlsConfig) {
        let found = read(files);
        if found == self.seen {
            return;
        }
        match found.as_ref().map_err(Clone::clone).and_then(|pem| certify(files, pem)) {
            Ok(certified) => {
                tracing::info!("loaded a new TLS certificate");
                self.certified = certified;
            }
            Err(error) => tracing::warn!(%error, "the TLS certificate from before stays in use"),
        }
        self.seen = found;
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds everywhere")]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

fn read(files: &TlsConfig) -> Result<Pem, ConfigError> {
    Ok(Pem {
        certificates: read_text(&files.cert_file, "cert_file")?,
        key: read_text(&files.key_file, "key_file")?,
    })
}

/// The PEM reader's own errors are left out, since they quote the file.
fn certify(files: &TlsConfig, pem: &Pem) -> Result<Arc<CertifiedKey>, ConfigError> {
    let (cert_file, key_file) = (files.cert_file.display(), files.key_file.display());
    let chain: Option<Vec<_>> =
        CertificateDer::pem_slice_iter(pem.certificates.as_bytes()).map(Result::ok).collect();
    let chain = chain.filter(|chain| !chain.is_empty()).ok_or_else(|| {
        ConfigError(format!(
            "cert_file {cert_file} is not a certificate; give the chain in PEM form, the station's own first"
        ))
    })?;
    let key = PrivateKeyDer::from_pem_slice(pem.key.as_bytes()).map_err(|_| {
        ConfigError(format!(
            "key_file {key_file} is not a private key; give one in PEM form, without a passphrase"
        ))
    })?;
    CertifiedKey::from_der(chain, key, &provider()).map(Arc::new).map_err(|error| {
        ConfigError(format!(
            "key_file {key_file} does not go with cert_file {cert_file} ({error}); give a matching pair"
        ))
    })
}

#[cfg(test)]
mod tests {
    use std::path::{Path, PathBuf};

    use rustls::{ClientConfig, RootCertStore};
    use tokio_rustls::TlsConnector;

    use super::*;

    fn fixture(name: &str) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/keys").join(name)
    }

    fn certificate(name: &str) -> CertificateDer<'static> {
        CertificateDer::from_pem_file(fixture(name)).unwrap()
    }

    /// The certificate that a new client is shown.
    async fn handshake(acceptor: &TlsAcceptor) -> CertificateDer<'static> {
        let mut roots = RootCertStore::empty();
        roots.add(certificate("ca.pem")).unwrap();
        let builder =
            ClientConfig::builder_with_provider(provider().into()).with_safe_default_protocol_versions();
        let connector = TlsConnector::from(Arc::new(
            builder.unwrap().with_root_certificates(roots).with_no_client_auth(),
        ));
        let (near, far) = tokio::io::duplex(1 << 16);
        let connecting = connector.connect("localhost".try_into().unwrap(), near);
        let (client, _) = tokio::try_join!(connecting, acceptor.accept(far)).unwrap();
        client.get_ref().1.peer_certificates().unwrap()[0].clone()
    }

    #[tokio::test]
    async fn new_files_are_served_once_they_make_a_pair() {
        let folder = tempfile::tempdir().unwrap();
        let files = TlsConfig { cert_file: folder.path().join("cert"), key_file: folder.path().join("key") };
        let install = |name: &str, path: &Path| std::fs::copy(fixture(name), path).unwrap();
        install("first.pem", &files.cert_file);
        install("first.key", &files.key_file);
        let acceptor = Tls::rechecking(&files, Duration::ZERO).unwrap().acceptor();
        assert_eq!(handshake(&acceptor).await, certificate("first.pem"));

        install("second.pem", &files.cert_file);
        assert_eq!(handshake(&acceptor).await, certificate("first.pem"));
        std::fs::remove_file(&files.key_file).unwrap();
        assert_eq!(handshake(&acceptor).await, certificate("first.pem"));
        install("second.key", &files.key_file);
        assert_eq!(handshake(&acceptor).await, certificate("second.pem"));
    }

    #[test]
    fn bad_files_are_refused_at_start() {
        for (cert, key, said) in [
            ("first.pem", "second.key", "matching pair"),
            ("first.key", "first.key", "is not a certificate"),
            ("first.pem", "first.pem", "is not a private key"),
            ("first.pem", "absent.key", "cannot read key_file"),
        ] {
            let error =
                Tls::load(&TlsConfig { cert_file: fixture(cert), key_file: fixture(key) }).err().unwrap();
            assert!(error.to_string().contains(said), "{error}");
        }
    }
}
