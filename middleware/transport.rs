//! The HTTP client of the SDK, and of a station that calls out.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, SystemTime};

use reqwest::header::{DATE, HeaderMap, RETRY_AFTER};
use reqwest::{NoProxy, Proxy, Url};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

/// Common firewalls refuse a request that has none.
pub const USER_AGENT: &str = concat!("hotcell/", env!("CARGO_PKG_VERSION"));
/// The longest wait that is worked out from this machine's clock, which may be years off.
const MAX_WAIT_BY_OWN_CLOCK: Duration = Duration::from_secs(60);

/// Mozilla's roots, and the system's where they load. Reading those takes milliseconds, so it is done once.
static PUBLIC_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// A client that trusts the public roots and those in `extra_roots_pem`. It follows no redirect, which
/// could take a token to another host, and never sends loopback traffic to a proxy.
pub fn http_client(extra_roots_pem: Option<&[u8]>) -> Result<reqwest::Client, String> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds on every phone target")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let extra = extra_roots_pem.map_or(Ok(RootCertStore::empty()), parse_roots)?;
    let verifier = LazyVerifier { provider: provider.clone(), extra, built: OnceLock::new() };
    let tls = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| format!("cannot set up TLS: {error}"))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    reqwest::Client::builder()
        .user_agent(USER_AGENT)
        .tls_backend_preconfigured(tls)
        .redirect(reqwest::redirect::Policy::none())
        .proxy(Proxy::custom(proxy_for).no_proxy(NoProxy::from_env()))
        .build()
        .map_err(|error| format!("cannot set up the HTTP client: {error}"))
}

/// How long a refusal's `Retry-After` asks to wait, up to `limit`. A date counts from the reply's own `Date`.
pub fn retry_after(headers: &HeaderMap, now: SystemTime, limit: Duration) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let wait = match (text(RETRY_AFTER)?.parse(), date(DATE)) {
        (Ok(seconds), _) => Duration::from_secs(seconds),
        (_, Some(sent)) => date(RETRY_AFTER)?.duration_since(sent).ok()?,
        (_, None) => date(RETRY_AFTER)?.duration_since(now).ok()?.min(MAX_WAIT_BY_OWN_CLOCK),
    };
    Some(wait.min(limit))
}

/// Why a request failed. The innermost cause is the one that says something, and it holds no URL.
pub fn cause_of(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

fn parse_roots(pem: &[u8]) -> Result<RootCertStore, String> {
    const REMEDY: &str = "give the CA's certificate as PEM text that starts with -----BEGIN CERTIFICATE-----";
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem))
    {
        let certificate =
            certificate.map_err(|error| format!("the CA is not valid PEM ({error}); {REMEDY}"))?;
        roots.add(certificate).map_err(|error| format!("the CA cannot be used ({error}); {REMEDY}"))?;
    }
    if roots.is_empty() {
        return Err(format!("the CA holds no certificate; {REMEDY}"));
    }
    Ok(roots)
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.to_canonical().is_loopback())
}

fn proxy_for(url: &Url) -> Option<String> {
    if is_loopback(url) {
        return None;
    }
    // As in curl, HTTP_PROXY counts in lower case only: under CGI a request's header can set the other.
    let names: &[&str] = match url.scheme() {
        "https" => &["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"],
        _ => &["http_proxy", "all_proxy", "ALL_PROXY"],
    };
    names.iter().find_map(|name| std::env::var(name).ok().filter(|proxy| !proxy.is_empty()))
}

/// rustls's own verifier, built at the first handshake, so that a client that needs no TLS loads no roots.
#[derive(Debug)]
struct LazyVerifier {
    provider: Arc<CryptoProvider>,
    extra: RootCertStore,
    built: OnceLock<Result<Arc<WebPkiServerVerifier>, rustls::Error>>,
}

impl ServerCertVerifier for LazyVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let built = self.built.get_or_init(|| {
            let roots = RootCertStore { roots: [&self.extra.roots[..], &PUBLIC_ROOTS.roots].concat() };
            let builder = WebPkiServerVerifier::builder_with_provider(roots.into(), self.provider.clone());
            builder.build().map_err(|error| rustls::Error::General(error.to_string()))
        });
        built.clone()?.verify_server_cert(certificate, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signed, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ca_that_is_not_a_certificate_is_refused_with_the_remedy() {
        assert!(http_client(None).is_ok());
        for pem in ["", "hello", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"] {
            assert!(http_client(Some(pem.as_bytes())).unwrap_err().contains("as PEM text"), "{pem}");
        }
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_and_always_bounded() {
        const SENT: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
        let seconds = |value: &str, date: Option<&str>, now: &str| {
            let headers = [(RETRY_AFTER, Some(value)), (DATE, date)].into_iter();
            let headers = headers.filter_map(|(name, value)| Some((name, value?.parse().unwrap()))).collect();
            retry_after(&headers, httpdate::parse_http_date(now).unwrap(), Duration::from_secs(900))
                .map(|wait| wait.as_secs())
        };
        let (years_slow, years_fast) = ("Thu, 01 Jan 1970 00:00:00 GMT", "Sat, 01 Jan 2000 00:00:00 GMT");
        for date in
            ["Sun, 06 Nov 1994 08:49:57 GMT", "Sunday, 06-Nov-94 08:49:57 GMT", "Sun Nov  6 08:49:57 1994"]
        {
            assert_eq!(seconds(date, Some(SENT), years_fast), Some(20));
            assert_eq!(seconds(date, None, SENT), Some(20));
            assert_eq!(seconds(date, None, years_slow), Some(60));
            assert_eq!(seconds(date, Some("soon"), years_fast), None);
        }
        assert_eq!(seconds(years_fast, Some(SENT), SENT), Some(900));
        assert_eq!(
            ["7", "18446744073709551615", "-1"].map(|text| seconds(text, None, SENT)),
            [Some(7), Some(900), None]
        );
    }

    #[test]
    fn loopback_is_known_in_every_spelling() {
        let loopback = |url: &str| is_loopback(&url.parse().unwrap());
        assert!(["http://localhost:1", "http://127.0.0.2", "https://[::1]:7400"].into_iter().all(loopback));
        assert!(!loopback("http://localhost.example.com"));
    }
}
