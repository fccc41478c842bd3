//! Reads certificates and keys from PEM files, naming the file in every error.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::process::explain;

/// A certificate chain with its key.
pub fn identity(
    certificate: &Path,
    key: &Path,
    provider: &CryptoProvider,
) -> io::Result<Arc<SingleCertAndKey>> {
    let chain = certificates(certificate)?;
    let secret = PrivateKeyDer::from_pem_file(key)
        .map_err(|cause| explain("read an unencrypted private key from", key, cause))?;
    let identity = CertifiedKey::from_der(chain, secret, provider).map_err(|cause| match cause {
        rustls::Error::InconsistentKeys(_) => {
            explain("use the key", key, "it belongs to another certificate")
        }
        rustls::Error::InvalidCertificate(cause) => {
            explain("use the certificate", certificate, format!("{cause}; it must be X.509 version 3"))
        }
        _ => explain("use the key", key, cause),
    })?;
    Ok(Arc::new(identity.into()))
}

/// The authorities in a file, and in those files of a directory that hold certificates.
pub fn authorities(file: Option<&Path>, dir: Option<&Path>) -> io::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    if let Some(file) = file {
        for certificate in certificates(file)? {
            roots.add(certificate).map_err(|cause| explain("use the authority in", file, cause))?;
        }
    }
    if let Some(dir) = dir {
        let entries = fs::read_dir(dir).map_err(|cause| explain("read the directory", dir, cause))?;
        for path in entries.flatten().map(|entry| entry.path()).filter(|path| path.is_file()) {
            roots.add_parsable_certificates(certificates(&path).unwrap_or_default());
        }
        if roots.is_empty() {
            return Err(explain("find a certificate in", dir, "it has none in PEM form"));
        }
    }
    Ok(roots)
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(chain) if chain.is_empty() => {
            Err(explain("read a certificate from", path, "it has none in PEM form"))
        }
        chain => chain.map_err(|cause| explain("read a certificate from", path, cause)),
    }
}
