//! TLS as libpq's parameters ask for it. Queries and the change stream use the same settings.

mod certificate;
mod verifier;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::parameters::Parameters;
use certificate::Certificate;
use verifier::{Trust, Verifier};

/// libpq's `sslmode`, from the weakest to the strictest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 6] = [
    ("disable", Mode::Disable),
    ("allow", Mode::Prefer),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];

pub struct Tls {
    pub mode: Mode,
    /// Whether to begin the handshake without asking the server first.
    pub direct: bool,
    connector: TlsConnector,
}

impl Tls {
    /// Nothing if TLS is disabled.
    pub fn new(parameters: &Parameters<'_>) -> Result<Option<Tls>, String> {
        let mut mode = parameters.choice("sslmode", &MODES)?.unwrap_or(Mode::Prefer);
        let direct =
            parameters.choice("sslnegotiation", &[("postgres", false), ("direct", true)])? == Some(true);
        let offers_certificate = parameters.choice("sslcertmode", &[("allow", true), ("disable", false)])?;
        let root = parameters.file("sslrootcert", ".postgresql/root.crt");
        let is_system = root.as_deref() == Some(Path::new("system"));
        // Anyone can get a certificate from a public authority, so with those the name is always checked too.
        if is_system || (root.is_none() && mode == Mode::VerifyCa) {
            mode = Mode::VerifyFull;
        } else if direct {
            mode = mode.max(Mode::Require);
        } else if mode == Mode::Disable {
            return Ok(None);
        }

        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is quick to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        // As in libpq, a root certificate is checked in every mode.
        let lists = || revocation_lists(parameters);
        let trust = match root {
            Some(_) if is_system => Some(Trust::public(system_roots(parameters), lists()?, &provider)?),
            Some(path) => {
                Some(Trust::own(read_pem(parameters.label("sslrootcert"), &path)?, lists()?, &provider)?)
            }
            None if mode == Mode::VerifyFull => Some(Trust::public(mozilla_roots(), lists()?, &provider)?),
            None => None,
        };
        let verifier =
            Verifier::new(trust, mode == Mode::VerifyFull, provider.signature_verification_algorithms);
        let identity =
            if offers_certificate == Some(false) { None } else { identity(parameters, &provider)? };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions(parameters)?)
            .map_err(|_| "ssl_min_protocol_version is above ssl_max_protocol_version; correct one")?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = parameters.choice("sslsni", &[("1", true), ("0", false)])?.unwrap_or(true);
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(Some(Tls { mode, direct, connector: Arc::new(config).into() }))
    }

    pub async fn shake_hands(&self, host: &str, socket: TcpStream) -> std::io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(std::io::Error::other)?;
        self.connector.connect(name, socket).await
    }
}

/// What ties a login to this connection's certificate, if its kind of signature allows that.
pub fn channel_binding(stream: &TlsStream<TcpStream>) -> Option<Vec<u8>> {
    certificate::binding_hash(stream.get_ref().1.peer_certificates()?.first()?)
}

fn versions(parameters: &Parameters<'_>) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let minors = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    let lowest = parameters.choice("ssl_min_protocol_version", &minors)?.unwrap_or(2);
    let highest = parameters.choice("ssl_max_protocol_version", &minors[2..])?.unwrap_or(3);
    let allowed =
        [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(minor, _)| (lowest..=highest).contains(minor));
    Ok(allowed.map(|(_, version)| version).collect())
}

fn mozilla_roots() -> RootCertStore {
    webpki_roots::TLS_SERVER_ROOTS.iter().cloned().collect()
}

/// Mozilla's list stands in on a system that has none, unless OpenSSL's variables have chosen one.
fn system_roots(parameters: &Parameters<'_>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let is_chosen = ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| parameters.variable(name).is_some());
    if roots.is_empty() && !is_chosen { mozilla_roots() } else { roots }
}

fn revocation_lists(
    parameters: &Parameters<'_>,
) -> Result<Vec<CertificateRevocationListDer<'static>>, String> {
    let Some(folder) = parameters.text("sslcrldir") else {
        let file = parameters.file("sslcrl", ".postgresql/root.crl");
        return file.map_or(Ok(Vec::new()), |path| read_pem(parameters.label("sslcrl"), &path));
    };
    let label = parameters.label("sslcrldir");
    let entries = std::fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries =
        entries.map_err(|error| format!("cannot read {label} {folder:?} ({error}); give a folder"))?;
    // `openssl rehash` names the lists HASH.r0, HASH.r1 and so on.
    let is_list = |path: &PathBuf| {
        path.extension().and_then(|end| end.to_str()?.strip_prefix('r')?.parse::<u32>().ok()).is_some()
    };
    let mut lists = Vec::new();
    for path in entries.iter().map(|entry| entry.path()).filter(is_list) {
        lists.extend(read_pem(label, &path)?);
    }
    if let Some(file) = parameters.text("sslcrl") {
        lists.extend(read_pem(parameters.label("sslcrl"), Path::new(file))?);
    }
    if lists.is_empty() {
        return Err(format!("{label} {folder:?} holds no revocation list; run openssl rehash on it"));
    }
    Ok(lists)
}

/// The client's certificate, with its key.
fn identity(parameters: &Parameters<'_>, provider: &CryptoProvider) -> Result<Option<CertifiedKey>, String> {
    let (label, key_label) = (parameters.label("sslcert"), parameters.label("sslkey"));
    let files = (
        parameters.file("sslcert", ".postgresql/postgresql.crt"),
        parameters.file("sslkey", ".postgresql/postgresql.key"),
    );
    let (chain, path): (Vec<CertificateDer<'_>>, _) = match files {
        (Some(certificate), Some(key)) => (read_pem(label, &certificate)?, key),
        (None, _) if parameters.text("sslkey").is_none() => return Ok(None),
        _ => return Err(format!("there is only one of {label} and {key_label}; give both")),
    };
    let key = PrivateKeyDer::from_pem_file(&path)
        .ok()
        .and_then(|key| provider.key_provider.load_private_key(key).ok());
    let key = key.ok_or_else(|| format!("cannot read {key_label} {path:?}; give an unencrypted PEM key"))?;
    // rustls would compare them too, but cannot read a version 1 certificate.
    let certified = chain.first().and_then(|der| Certificate::parse(der).ok()?.public_key().ok());
    if certified.zip(key.public_key()).is_some_and(|(certified, own)| certified != own) {
        return Err(format!("{label} and {key_label} are no pair; check both files"));
    }
    Ok(Some(CertifiedKey::new(chain, key)))
}

fn read_pem<T: PemObject>(label: &str, path: &Path) -> Result<Vec<T>, String> {
    let cause = match T::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(items) if !items.is_empty() => return Ok(items),
        Ok(_) => "it holds nothing of that kind".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(format!("cannot read {label} {path:?} ({cause}); give a PEM file"))
}
