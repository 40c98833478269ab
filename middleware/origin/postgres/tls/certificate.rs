//! The certificates that OpenSSL accepts and rustls does not, which are those that PostgreSQL's manual has people
//! make: version 1, an authority's own used for the server, or with the host's name as the common name only.

use std::net::IpAddr;

use rustls::CertificateError;
use rustls::pki_types::{ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime};
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::{rfc4519, rfc5280, rfc5912};
use x509_cert::der::{Any, Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName};
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{TbsCertificate, Version};

const MAX_INTERMEDIATES: usize = 8;

pub type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];

#[derive(Debug, PartialEq)]
pub struct Certificate(x509_cert::Certificate);

impl Certificate {
    pub fn parse(der: &[u8]) -> Result<Certificate, CertificateError> {
        x509_cert::Certificate::from_der(der).map(Certificate).map_err(|_| CertificateError::BadEncoding)
    }

    fn body(&self) -> &TbsCertificate {
        &self.0.tbs_certificate
    }

    fn extension<'a, T: Decode<'a> + AssociatedOid>(&'a self) -> Result<Option<T>, CertificateError> {
        let found = self.body().get().map_err(|_| CertificateError::BadEncoding)?;
        Ok(found.map(|(_critical, extension)| extension))
    }

    pub fn public_key(&self) -> Result<SubjectPublicKeyInfoDer<'static>, CertificateError> {
        self.body()
            .subject_public_key_info
            .to_der()
            .map(Into::into)
            .map_err(|_| CertificateError::BadEncoding)
    }

    pub fn is_version_1(&self) -> bool {
        self.body().version == Version::V1
    }

    pub fn is_self_issued(&self) -> bool {
        self.body().subject == self.body().issuer
    }

    /// Whether it is an authority's, if it says.
    pub fn is_authority(&self) -> Option<bool> {
        self.extension::<BasicConstraints>().ok()?.map(|constraints| constraints.ca)
    }

    pub fn has_expired(&self, now: UnixTime) -> bool {
        self.body().validity.not_after.to_unix_duration().as_secs() < now.as_secs()
    }

    /// Whether its key made the signature, by one of these algorithms.
    pub fn has_signed<'a>(
        &self,
        message: &[u8],
        signature: &[u8],
        algorithms: impl IntoIterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    ) -> bool {
        let key = &self.body().subject_public_key_info;
        algorithms.into_iter().any(|algorithm| {
            is_algorithm(&key.algorithm, &algorithm.public_key_alg_id())
                && algorithm.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok()
        })
    }

    /// Checks that it is a server's, and is one of the roots or leads to one.
    pub fn check_chain(
        &self,
        intermediates: &[Certificate],
        roots: &[Certificate],
        algorithms: Algorithms,
        now: UnixTime,
    ) -> Result<(), CertificateError> {
        self.check_terms(now)?;
        let serves =
            |usage: KeyUsage| usage.digital_signature() || usage.key_encipherment() || usage.key_agreement();
        if !self.extension()?.is_none_or(serves) {
            return Err(CertificateError::InvalidPurpose);
        }
        if self.is_self_issued() && roots.contains(self) {
            return Ok(());
        }
        let mut child = self;
        for below in 0..=MAX_INTERMEDIATES {
            let issued = |issuer: &Certificate, is_root| {
                issuer.may_issue(below, is_root, now) == Ok(true) && issuer.has_issued(child, algorithms)
            };
            if roots.iter().any(|root| issued(root, true)) {
                return Ok(());
            }
            let Some(issuer) = intermediates.iter().find(|issuer| issued(issuer, false)) else { break };
            child = issuer;
        }
        Err(CertificateError::UnknownIssuer)
    }

    /// What holds for every link of a chain. A restriction that is not evaluated here fails it.
    fn check_terms(&self, now: UnixTime) -> Result<(), CertificateError> {
        let evaluated = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
        let mut others =
            self.body().extensions.iter().flatten().filter(|other| !evaluated.contains(&other.extn_id));
        let is_for_servers = |usage: ExtendedKeyUsage| usage.0.contains(&rfc5280::ID_KP_SERVER_AUTH);
        if self.has_expired(now) {
            Err(CertificateError::Expired)
        } else if self.body().validity.not_before.to_unix_duration().as_secs() > now.as_secs() {
            Err(CertificateError::NotValidYet)
        } else if others.any(|other| other.critical || other.extn_id == NameConstraints::OID) {
            Err(CertificateError::UnhandledCriticalExtension)
        } else if !self.extension()?.is_none_or(is_for_servers) {
            Err(CertificateError::InvalidPurpose)
        } else {
            Ok(())
        }
    }

    /// `below` counts the intermediates between it and the server's certificate.
    fn may_issue(&self, below: usize, is_root: bool, now: UnixTime) -> Result<bool, CertificateError> {
        self.check_terms(now)?;
        let is_authority = match self.extension()? {
            Some(BasicConstraints { ca, path_len_constraint }) => {
                ca && path_len_constraint.is_none_or(|most| below <= most.into())
            }
            None => is_root && self.is_version_1() && self.is_self_issued(),
        };
        Ok(is_authority && self.extension::<KeyUsage>()?.is_none_or(|usage| usage.key_cert_sign()))
    }

    fn has_issued(&self, child: &Certificate, algorithms: Algorithms) -> bool {
        let named = algorithms
            .iter()
            .filter(|known| is_algorithm(&child.body().signature, &known.signature_alg_id()));
        self.body().subject == child.body().issuer
            && child
                .body()
                .to_der()
                .is_ok_and(|body| self.has_signed(&body, child.0.signature.raw_bytes(), named))
    }

    /// libpq's rule: the common name counts unless there is an alternative name of the host's kind.
    pub fn check_name(&self, host: &ServerName<'_>) -> Result<(), CertificateError> {
        let host = host.to_str();
        let address = host.parse().ok().map(|address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        });
        let mut common_name_counts = true;
        for name in self.extension::<SubjectAltName>()?.into_iter().flat_map(|names| names.0) {
            let (matches, is_of_its_kind) = match name {
                GeneralName::DnsName(name) => (names_host(name.as_bytes(), &host), address.is_none()),
                GeneralName::IpAddress(octets) => {
                    (address.as_deref() == Some(octets.as_bytes()), address.is_some())
                }
                _ => continue,
            };
            if matches {
                return Ok(());
            }
            common_name_counts &= !is_of_its_kind;
        }
        let mut subject = self.body().subject.0.iter().flat_map(|part| part.0.iter());
        match subject.find(|attribute| attribute.oid == rfc4519::CN) {
            Some(name) if common_name_counts && names_host(name.value.value(), &host) => Ok(()),
            _ => Err(CertificateError::NotValidForName),
        }
    }
}

/// A leading `*.` stands for one label.
fn names_host(name: &[u8], host: &str) -> bool {
    let parent = host.split_once('.').filter(|(label, parent)| !label.is_empty() && !parent.is_empty());
    match name.strip_prefix(b"*.").zip(parent) {
        Some((domain, (_, parent))) => domain.eq_ignore_ascii_case(parent.as_bytes()),
        None => name.eq_ignore_ascii_case(host.as_bytes()),
    }
}

fn is_algorithm(identifier: &AlgorithmIdentifierOwned, encoded: &[u8]) -> bool {
    Any::encode_from(identifier).is_ok_and(|identifier| identifier.value() == encoded)
}

/// RFC 5929's `tls-server-end-point`: the certificate's hash, by the function in its signature.
pub fn binding_hash(der: &[u8]) -> Option<Vec<u8>> {
    Some(match Certificate::parse(der).ok()?.0.signature_algorithm.oid {
        rfc5912::MD_5_WITH_RSA_ENCRYPTION
        | rfc5912::SHA_1_WITH_RSA_ENCRYPTION
        | rfc5912::SHA_256_WITH_RSA_ENCRYPTION
        | rfc5912::ECDSA_WITH_SHA_256 => Sha256::digest(der).to_vec(),
        rfc5912::SHA_224_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_224 => Sha224::digest(der).to_vec(),
        rfc5912::SHA_384_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_384 => Sha384::digest(der).to_vec(),
        rfc5912::SHA_512_WITH_RSA_ENCRYPTION | rfc5912::ECDSA_WITH_SHA_512 => Sha512::digest(der).to_vec(),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_one_label() {
        let hosts = ["db.Example.com", "example.com", "a.db.example.com", ".example.com", "db.example.org"];
        assert_eq!(hosts.map(|host| names_host(b"*.example.com", host)), [true, false, false, false, false]);
    }
}
