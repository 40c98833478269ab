//! Decides whether the server is the one that was asked for.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificate::Certificate;

type RevocationLists = Vec<CertificateRevocationListDer<'static>>;

/// The authorities that may vouch for the server.
#[derive(Debug)]
pub struct Trust {
    /// Nothing if none of the certificates is an authority's.
    standard: Option<Arc<WebPkiServerVerifier>>,
    /// The operator's root file. Only it can vouch for a certificate that rustls does not accept.
    own: Vec<Certificate>,
    /// Those in that file that help to build a chain, but do not end one.
    intermediates: Vec<CertificateDer<'static>>,
    checks_revocation: bool,
}

impl Trust {
    pub fn public(
        roots: RootCertStore,
        lists: RevocationLists,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Trust, String> {
        let (checks_revocation, has_roots) = (!lists.is_empty(), !roots.is_empty());
        let builder = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider.clone());
        let standard = has_roots.then(|| builder.with_crls(lists).enforce_revocation_expiration().build());
        let standard = standard.transpose().map_err(|error| {
            format!("cannot use sslcrl, sslcrldir or root.crl ({error}); give version 2 lists, which have a number")
        })?;
        Ok(Trust { standard, own: Vec::new(), intermediates: Vec::new(), checks_revocation })
    }

    pub fn own(
        file: Vec<CertificateDer<'static>>,
        lists: RevocationLists,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Trust, String> {
        let own = file.iter().filter_map(|der| Certificate::parse(der).ok()).collect();
        // rustls asks nothing of a root: not whether it has expired, may sign, or was revoked by the one above it.
        let (roots, intermediates): (Vec<_>, _) = file.into_iter().partition(|der| {
            Certificate::parse(der).ok().is_none_or(|root| {
                !root.has_expired(UnixTime::now())
                    && root.is_authority() != Some(false)
                    && (lists.is_empty() || root.is_self_issued())
            })
        });
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots);
        Ok(Trust { own, intermediates, ..Trust::public(store, lists, provider)? })
    }
}

#[derive(Debug)]
pub struct Verifier {
    /// Nothing if any certificate will do.
    trust: Option<Trust>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(trust: Option<Trust>, checks_name: bool, algorithms: WebPkiSupportedAlgorithms) -> Verifier {
        Verifier { trust, checks_name, algorithms }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let intermediates = [intermediates, &trust.intermediates].concat();
        let verdict = match &trust.standard {
            Some(standard) => standard.verify_server_cert(der, &intermediates, name, ocsp, now),
            None => Err(CertificateError::UnknownIssuer.into()),
        };
        let Err(Error::InvalidCertificate(fault)) = &verdict else { return verdict };
        // rustls looks at the name last, once the chain has passed.
        let is_only_name = matches!(
            fault,
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. }
        );
        if is_only_name && !self.checks_name {
            return Ok(ServerCertVerified::assertion());
        }
        let Ok(certificate) = Certificate::parse(der) else { return verdict };
        let is_old_style = certificate.is_version_1()
            || certificate.is_authority() == Some(true)
            || trust.own.contains(&certificate);
        if !is_only_name && !is_old_style {
            return verdict;
        }
        if !is_only_name && trust.checks_revocation {
            let cause =
                "sslcrl cannot be applied to a certificate that is version 1 or self-signed; issue another";
            return Err(Error::General(cause.into()));
        }
        let intermediates: Vec<_> =
            intermediates.iter().filter_map(|der| Certificate::parse(der).ok()).collect();
        let checked = certificate
            .check_chain(&intermediates, &trust.own, self.algorithms.all, now)
            .and_then(|()| if self.checks_name { certificate.check_name(name) } else { Ok(()) });
        match checked {
            Ok(()) => Ok(ServerCertVerified::assertion()),
            Err(_) if is_only_name => verdict,
            Err(fault) => Err(fault.into()),
        }
    }

    /// The signature counts even where the certificate is not checked, since channel binding rests on it.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Ok(certificate) = Certificate::parse(der) else {
            return verify_tls12_signature(message, der, signed, &self.algorithms);
        };
        let named = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        if certificate.has_signed(message, signed.signature(), named.flat_map(|(_, algorithms)| *algorithms))
        {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match Certificate::parse(der).and_then(|certificate| certificate.public_key()) {
            Ok(key) => verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms),
            Err(_) => verify_tls13_signature(message, der, signed, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
