//! Keys, and TLS 1.3 in which each end accepts pinned certificates alone. Names, dates and issuers play no part.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, ServerConfig, SignatureScheme};

use crate::error::{Error, Result};

pub(super) const SERVER_NAME: &str = "fdadmm";
/// What a question to a serving party is addressed to.
pub(super) const DESK_NAME: &str = "desk.fdadmm";

/// A new P-256 key and its self-signed certificate, both as PEM.
pub fn generate(name: &str) -> Result<(String, String)> {
    let make = || {
        let (key, mut parameters) = (rcgen::KeyPair::generate()?, rcgen::CertificateParams::new([SERVER_NAME.into()])?);
        parameters.distinguished_name.push(rcgen::DnType::CommonName, name);
        Ok((key.serialize_pem(), parameters.self_signed(&key)?.pem()))
    };
    make().map_err(|error: rcgen::Error| Error::Invalid(format!("cannot make a key: {error}")))
}

pub fn read_certificate(pem: &[u8]) -> Result<CertificateDer<'static>> {
    let certificate = CertificateDer::from_pem_slice(pem).ok();
    let sound = certificate.filter(|certificate| ParsedCertificate::try_from(certificate).is_ok());
    sound.ok_or_else(|| Error::Invalid("it holds no certificate in PEM form".into()))
}

/// A private key with its certificate.
#[derive(Clone, Debug)]
pub struct Identity {
    provider: Arc<CryptoProvider>,
    key: Arc<SingleCertAndKey>,
}

impl Identity {
    pub fn new(key: &[u8], certificate: CertificateDer<'static>) -> Result<Self> {
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, but builds with a C compiler alone")]
        let provider = Arc::new(ring::default_provider());
        let key = PrivateKeyDer::from_pem_slice(key);
        let key = key.map_err(|_| Error::Invalid("it holds no private key in PEM form".into()))?;
        let pair = CertifiedKey::from_der(vec![certificate], key, &provider).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => Error::Invalid("it does not match the pinned certificate".into()),
            other => Error::Invalid(format!("it cannot be used: {other}")),
        })?;
        Ok(Self { provider, key: Arc::new(pair.into()) })
    }

    fn pins(&self, certificates: Vec<CertificateDer<'static>>) -> Arc<Pins> {
        Arc::new(Pins { certificates, provider: self.provider.clone() })
    }

    pub(super) fn server(&self, known: Vec<CertificateDer<'static>>) -> ServerConfig {
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("ring has TLS 1.3")
            .with_client_cert_verifier(self.pins(known))
            .with_cert_resolver(self.key.clone());
        (config.alpn_protocols, config.send_tls13_tickets) = (vec![b"h2".into()], 0);
        config
    }

    pub(super) fn client(&self, server: CertificateDer<'static>) -> ClientConfig {
        let mut config = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("ring has TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(self.pins(vec![server]))
            .with_client_cert_resolver(self.key.clone());
        (config.alpn_protocols, config.resumption) = (vec![b"h2".into()], Resumption::disabled());
        config
    }
}

#[derive(Debug)]
struct Pins {
    certificates: Vec<CertificateDer<'static>>,
    provider: Arc<CryptoProvider>,
}

type Verdict<T> = std::result::Result<T, rustls::Error>;

impl Pins {
    fn check(&self, shown: &CertificateDer) -> Verdict<()> {
        let pinned = self.certificates.iter().any(|certificate| certificate == shown);
        pinned.then_some(()).ok_or(CertificateError::ApplicationVerificationFailure.into())
    }
}

/// Both ends make the other prove that it has the certificate's key.
macro_rules! verify_signatures {
    () => {
        verify_signatures!(verify_tls12_signature, verify_tls13_signature);

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.provider.signature_verification_algorithms.supported_schemes()
        }
    };
    ($($verify:ident),+) => {$(
        fn $verify(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            $verify(message, certificate, signature, &self.provider.signature_verification_algorithms)
        }
    )+};
}

impl ServerCertVerifier for Pins {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        self.check(shown).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Pins {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Verdict<ClientCertVerified> {
        self.check(shown).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}
