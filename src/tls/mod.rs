//! TLS through rustls: the settings for both ends of a connection, built from the `tls-*` directives.

mod files;
mod session;
mod stream;
mod verifier;

use std::io;
use std::net::{IpAddr, TcpStream};
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
    SupportedProtocolVersion, version,
};

pub use session::Session;
pub use stream::Stream;

use crate::config::{Config, TlsAuthClients, TlsProtocol};

/// The cache's memory is reserved at once.
const MAX_CACHED_SESSIONS: usize = 1 << 20;

/// A node's TLS settings. All are `None` on a node without TLS.
#[derive(Clone, Default)]
pub struct Tls {
    /// Accepts connections on `tls-port`.
    pub clients: Option<Acceptor>,
    /// For links to a master or, from a sentinel, anything: `tls-replication`.
    pub replication: Option<Connector>,
    /// For migration and the bus, where both ends always show a certificate: `tls-cluster`.
    pub cluster: Option<(Acceptor, Connector)>,
}

impl Tls {
    /// Reads the certificates and keys.
    pub fn load(config: &Config) -> io::Result<Tls> {
        let acceptor = |auth| Acceptor::load(config, auth);
        let cluster = || io::Result::Ok((acceptor(TlsAuthClients::Yes)?, Connector::load(config)?));
        Ok(Tls {
            clients: (config.tls_port != 0).then(|| acceptor(config.tls_auth_clients)).transpose()?,
            replication: config.tls_replication.then(|| Connector::load(config)).transpose()?,
            cluster: config.tls_cluster.then(cluster).transpose()?,
        })
    }
}

/// The server's end.
#[derive(Clone)]
pub struct Acceptor(Arc<ServerConfig>);

impl Acceptor {
    fn load(config: &Config, auth: TlsAuthClients) -> io::Result<Acceptor> {
        let (Some(certificate), Some(key)) = (&config.tls_cert_file, &config.tls_key_file) else {
            return Err(io::Error::other("TLS needs both tls-cert-file and tls-key-file"));
        };
        let provider = provider(config)?;
        let identity = files::identity(certificate, key, &provider)?;
        let verifier = match auth {
            TlsAuthClients::No => WebPkiClientVerifier::no_client_auth(),
            _ => {
                let builder =
                    WebPkiClientVerifier::builder_with_provider(roots(config)?.into(), provider.clone());
                let builder =
                    if auth == TlsAuthClients::Optional { builder.allow_unauthenticated() } else { builder };
                builder.build().map_err(io::Error::other)?
            }
        };
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions(config)?)
            .map_err(io::Error::other)?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(identity);
        server.ignore_client_order = config.tls_prefer_server_ciphers;
        server.session_storage = match config.tls_session_cache_size {
            _ if !config.tls_session_caching => Arc::new(NoServerSessionStorage {}),
            1..MAX_CACHED_SESSIONS => ServerSessionMemoryCache::new(config.tls_session_cache_size),
            _ => ServerSessionMemoryCache::new(MAX_CACHED_SESSIONS),
        };
        Ok(Acceptor(Arc::new(server)))
    }

    pub fn session(&self) -> io::Result<Box<Session>> {
        ServerConnection::new(self.0.clone()).map(Session::new).map_err(io::Error::other)
    }
}

/// The client's end. Like Redis it checks who signed the server's certificate, not the names in it.
#[derive(Clone)]
pub struct Connector(Arc<ClientConfig>);

impl Connector {
    /// Shows the client certificate if there is one, else the server's, else none.
    pub fn load(config: &Config) -> io::Result<Connector> {
        let provider = provider(config)?;
        let files = match (&config.tls_client_cert_file, &config.tls_client_key_file) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => config.tls_cert_file.as_ref().zip(config.tls_key_file.as_ref()),
            _ => return Err(io::Error::other("a client certificate and its key must be given together")),
        };
        let verifier = verifier::SignedByAuthority::new(roots(config)?, &provider);
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions(config)?)
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        Ok(Connector(Arc::new(match files {
            Some((certificate, key)) => {
                builder.with_client_cert_resolver(files::identity(certificate, key, &provider)?)
            }
            None => builder.with_no_client_auth(),
        })))
    }

    /// Wraps a blocking socket. The handshake happens with the first read or write.
    pub fn wrap(&self, socket: TcpStream) -> io::Result<StreamOwned<ClientConnection, TcpStream>> {
        let peer: IpAddr = socket.peer_addr()?.ip();
        let session = ClientConnection::new(self.0.clone(), peer.into()).map_err(io::Error::other)?;
        Ok(StreamOwned::new(session, socket))
    }
}

fn roots(config: &Config) -> io::Result<RootCertStore> {
    if config.tls_ca_cert_file.is_none() && config.tls_ca_cert_dir.is_none() {
        return Err(io::Error::other(
            "checking a peer's certificate needs tls-ca-cert-file or tls-ca-cert-dir",
        ));
    }
    files::authorities(config.tls_ca_cert_file.as_deref(), config.tls_ca_cert_dir.as_deref())
}

/// rustls has nothing older than TLS 1.2, so allowing an older version allows nothing more.
fn versions(config: &Config) -> io::Result<Vec<&'static SupportedProtocolVersion>> {
    let is_allowed = |protocol| config.tls_protocols.is_empty() || config.tls_protocols.contains(&protocol);
    let known = [(TlsProtocol::V1_3, &version::TLS13), (TlsProtocol::V1_2, &version::TLS12)];
    let versions: Vec<_> =
        known.into_iter().filter(|known| is_allowed(known.0)).map(|known| known.1).collect();
    if versions.is_empty() {
        return Err(io::Error::other("tls-protocols must allow TLSv1.2 or TLSv1.3"));
    }
    Ok(versions)
}

/// The ciphers: for TLS 1.3, those of `tls-ciphersuites` in its order.
fn provider(config: &Config) -> io::Result<Arc<CryptoProvider>> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with only a C compiler")]
    let mut provider = ring::default_provider();
    if let Some(names) = &config.tls_ciphersuites {
        let (modern, older): (Vec<_>, Vec<_>) =
            provider.cipher_suites.iter().partition(|suite| suite.tls13().is_some());
        let named = |name: &str| {
            let name = name.replacen("TLS_", "TLS13_", 1);
            modern
                .iter()
                .copied()
                .find(|suite: &rustls::SupportedCipherSuite| suite.suite().as_str() == Some(&name))
        };
        provider.cipher_suites = names.split(':').filter_map(named).collect();
        if provider.cipher_suites.is_empty() {
            return Err(io::Error::other(
                "tls-ciphersuites names no supported suite, such as TLS_AES_256_GCM_SHA384",
            ));
        }
        provider.cipher_suites.extend(older);
    }
    Ok(Arc::new(provider))
}
